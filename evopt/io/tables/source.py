"""A file's bytes and text, within the size limits."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from evopt.errors import InputError
from evopt.io.report import ReadReport

FilePath = str | os.PathLike[str]

MAX_BYTES = 200_000_000
MAX_CELLS = 30_000_000

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CONTROL_CHARACTERS = re.compile(r"[\x01-\x08\x0e-\x1a]")
CODE_PAGES = ("cp1252", "cp850", "mac_roman")
USUAL_ACCENTS = "éèêëàçäöüßÉ€£°²"


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_BYTES / 1e6:g} MB; split it by period")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"the table is over the limit of {MAX_CELLS:,} cells; drop columns or split it")


def read_bytes(path: FilePath) -> bytes:
    """Read a file, unpacking it if it is gzipped."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's path, not a {type(path).__name__}")
    try:
        file = Path(path).expanduser()
        size = file.stat().st_size
        with file.open("rb") as stream:
            # A pipe has no size to check, so the read itself is bounded too.
            data = stream.read(MAX_BYTES + 1) if size <= MAX_BYTES else b""
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be opened: {getattr(error, 'strerror', None) or error}") from error
    check_size(max(size, len(data)), "the file")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged: {error}") from error
        check_size(len(data), "the unpacked file")
    return data


def decode(data: bytes, report: ReadReport) -> str:
    encoding = _wide_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"the {encoding} text is damaged at byte {error.start:,}") from error
        data = data.removeprefix(codecs.BOM_UTF8)
        encoding = max(CODE_PAGES, key=lambda page: _count_usual_accents(data[:100_000], page))
        text = data.decode(encoding, errors="replace")
    if encoding != "utf-8":
        report.note(f"encoding: {encoding}")
    # Joined files carry marks in mid-text, and old programs pad with NUL and end with SUB.
    text = text.replace("\ufeff", "").replace("\x00", " ").rstrip("\x1a")
    if len(CONTROL_CHARACTERS.findall(text[:2000])) > 20:
        raise InputError("holds binary data; the formats read are CSV, TSV, xlsx, JSON, Parquet and gzip")
    if not text.strip():
        raise InputError("the file is empty")
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as Latin text with every other byte zero.
    head = data[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None


def _count_usual_accents(data: bytes, code_page: str) -> int:
    return sum(map(data.decode(code_page, errors="replace").count, USUAL_ACCENTS))
