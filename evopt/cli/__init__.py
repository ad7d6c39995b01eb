"""The `evopt` command: arguments in, text out."""

import sys
import warnings
from collections.abc import Sequence

from evopt.cli import commands
from evopt.cli.arguments import parser
from evopt.errors import EvoptError, EvoptWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a check or a case of a sweep failed, or 2 after a one-line error."""
    arguments = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy console must not fail on a file's own text
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvoptWarning)  # the commands print the same as notes
            return int(getattr(commands, arguments.command)(arguments))
    except EvoptError as error:
        print(f"evopt: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("evopt: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        sys.stdout = None  # the reader has gone, so there is nowhere to flush to
        return 141
