"""Reading files within size limits, and writing them atomically."""

import codecs
import csv
import hashlib
import io
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchlens.errors import CalibrationError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class WriteError(CalibrationError):
    """A file cannot be written, as on a full disk."""


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most ``limit`` bytes."""
    path = Path(path)
    try:
        if path.is_dir():
            raise CalibrationError(f"{path} is a folder, but a file is needed.")
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so its read is bounded instead.
            content = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise CalibrationError(f"Cannot read {path}: {error.strerror}.") from error
    if max(size, len(content)) > limit:
        raise CalibrationError(f"{path} is larger than the limit of {limit // 2**20} MiB for such a file.")
    if not content:
        raise CalibrationError(f"{path} is empty.")
    return content


def digest(path: PathLike) -> str:
    """Return the SHA-256 of a file of any size."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def wide_encoding(content: bytes) -> str | None:
    """Return the name of the encoding if it is UTF-16 or UTF-32."""
    head = content[:400]
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def narrow_text(content: bytes) -> str:
    """UTF-8, with any other byte read as Windows-1252, so that a line from another editor reads like its neighbours.

    Every code page agrees on digits and punctuation, so only a label's letters can depend on the guess.
    """
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape")
    while stray := _ESCAPED_BYTE.search(text):
        byte = ord(stray[0]) - 0xDC00
        text = text.replace(stray[0], bytes([byte]).decode("cp1252", "ignore") or chr(byte))
    return text


def name_as_text(name: str) -> str:
    """Return a file's name as text. Python keeps the bytes of a name that is not in UTF-8, and they cannot be drawn."""
    return narrow_text(name.encode(errors="surrogateescape")) if _ESCAPED_BYTE.search(name) else name


def decode(content: bytes) -> str:
    """Return the text of bytes in any Unicode encoding or a Windows code page, with LF line ends."""
    encoding = wide_encoding(content)
    text = narrow_text(content) if encoding is None else content.decode(encoding, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"Cannot write into {path}: {error.strerror}.") from error


def write_whole(path: PathLike, content: bytes | str) -> Path:
    """Write through a temporary file, so that a failure leaves any earlier file as it was."""
    path = Path(path)
    temporary = path.parent / f".{uuid.uuid4().hex}.part"
    make_folder(path.parent)
    try:
        try:
            with temporary.open("wb") as file:
                file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from error
    return path


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Path:
    """Write a CSV file whose text cells a spreadsheet will not run as formulas."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(f"'{c}" if isinstance(c, str) and c.startswith(_FORMULA_STARTS) else c for c in row)
    return write_whole(path, text.getvalue())


def plain_cell(cell: str) -> str:
    """A text cell without the apostrophe that ``write_table`` puts before a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def check_version(found: object, supported: int) -> None:
    """Refuse a file of ours whose format this release does not know."""
    found = int(found) if isinstance(found, float) and found.is_integer() else found
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise CalibrationError(f"Its format_version must be a whole number from 1 up, not {repr(found)[:40]}.")
    if found > supported:
        raise CalibrationError(
            f"Its format_version is {found}, newer than the {supported} that this release reads. "
            "Upgrade torchlens-calib."
        )


@contextmanager
def error_prefix(path: PathLike) -> Iterator[None]:
    """Put a file's or a camera's name before the message of any ``CalibrationError``."""
    try:
        yield
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts img2 before img10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())], name
