"""NumPy's files, with each array checked by its header before it is unpacked. Objects never are."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO

import numpy as np

from torchlens.errors import CalibrationError

ARCHIVE = (b"PK\x03\x04", b"PK\x05\x06")
ARRAY = b"\x93NUMPY"
_MOST_MEMBERS = 20_000
_LONGEST_HEADER = 10_000
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
)


@contextmanager
def undamaged() -> Iterator[None]:
    try:
        yield
    except CalibrationError:
        raise
    except _DAMAGE as error:
        raise CalibrationError(f"It is a damaged archive: {str(error)[:200]}.") from error


def opened(content: bytes) -> zipfile.ZipFile:
    if content.count(b"PK\x01\x02") > _MOST_MEMBERS:
        raise CalibrationError(f"It is an archive of more than {_MOST_MEMBERS:,} files.")
    archive = zipfile.ZipFile(io.BytesIO(content))
    if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in archive.infolist()):
        raise CalibrationError("It is an archive that NumPy did not write: it has another compression.")
    return archive


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type. The file is left at its start."""
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    file.seek(0)
    is_first = np.lib.format.read_magic(head) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(head)
    return shape, dtype


def array(file: IO[bytes]) -> np.ndarray:
    return np.lib.format.read_array(file, allow_pickle=False)
