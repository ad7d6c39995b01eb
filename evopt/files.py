"""Writing files whole or not at all."""

import os
from collections.abc import Callable
from pathlib import Path
from uuid import uuid4

from evopt.errors import InputError


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    draft = path.with_name(f".{path.stem}-{uuid4().hex[:8]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write(draft)
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another place") from error
