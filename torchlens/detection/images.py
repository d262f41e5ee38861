"""Finding, reading and writing photographs, in the sensor's orientation and their own bit depth."""

import io
import os
import threading
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path, PurePath

import numpy as np

from torchlens import limits
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError, listed
from torchlens.file_kinds import kind_of
from torchlens.files import PathLike, natural_order, read_bytes, write_whole

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm", ".pnm", ".heic", ".heif")
HEIC = (".heic", ".heif")
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
# Warning filters belong to the whole process. Two threads that swap them at once can leave every warning off.
_FILTERS = threading.Lock()


def is_image(path: PurePath) -> bool:
    return path.suffix.lower() in SUFFIXES


def find_images(sources: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the files given, and the photographs in the folders given, with img2 before img10."""
    paths = [Path(sources)] if isinstance(sources, str | os.PathLike) else [Path(source) for source in sources]
    found: list[Path] = []
    for path in paths:
        if not path.exists():
            raise CalibrationError(f"{path} does not exist.")
        if path.is_dir():
            files = (p for p in path.iterdir() if is_image(p) and p.is_file() and not p.name.startswith("."))
            found += sorted(files, key=lambda file: natural_order(file.name))
        else:
            found.append(path)
    if not found:
        where = ", ".join(str(path.absolute()) for path in paths) or "an empty list"
        kinds = Counter(p.suffix.lower() for path in paths for p in path.iterdir() if p.is_file() and p.suffix)
        there = f" There are only {listed(f'{n} {kind}' for kind, n in kinds.most_common())} files." if kinds else ""
        raise CalibrationError(f"No images in {where}.{there} Looked for {', '.join(SUFFIXES)}, but not in subfolders.")
    return list(dict.fromkeys(found))


def _header_size(content: bytes) -> tuple[int, int] | None:
    """The size that the header claims, read without decoding any pixel."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin, PpmImagePlugin, TiffImagePlugin, WebPImagePlugin

    readers = (
        JpegImagePlugin.JpegImageFile,
        PngImagePlugin.PngImageFile,
        TiffImagePlugin.TiffImageFile,
        BmpImagePlugin.BmpImageFile,
        WebPImagePlugin.WebPImageFile,
        PpmImagePlugin.PpmImageFile,
    )
    for reader in readers:
        try:
            with _FILTERS, warnings.catch_warnings(action="ignore"):
                return reader(io.BytesIO(content)).size
        except Exception:  # Each reader has its own way of saying "not my format".
            continue
    return None


def _tiff_orientation(content: bytes) -> int:
    """OpenCV applies a TIFF's orientation tag whatever it is asked, so we must know it to undo it."""
    from PIL import TiffImagePlugin

    if content[:2] not in (b"II", b"MM"):
        return 1
    return int(TiffImagePlugin.TiffImageFile(io.BytesIO(content)).tag_v2.get(274, 1))


def _check_size(path: PathLike, size: tuple[int, int]) -> None:
    if size[0] * size[1] > limits.IMAGE_PIXELS:
        raise CalibrationError(f"{path} is {size[0]} x {size[1]}, past the limit of {limits.IMAGE_PIXELS:,} pixels.")


def _heic(path: PathLike, content: bytes) -> tuple[np.ndarray, int]:
    """Return the image, which its decoder always rotates upright, and the EXIF orientation that it applied."""
    try:
        import pillow_heif
    except ImportError as error:
        raise CalibrationError(
            f"{path} is a HEIC image, which needs the heic extra: pip install pillow-heif."
        ) from error
    try:
        file = pillow_heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False, bgr_mode=True)
        _check_size(path, file.size)
        return np.array(file), pillow_heif.set_orientation(file.info) or 1
    except CalibrationError:
        raise
    except (ValueError, EOFError, SyntaxError, RuntimeError, OSError) as error:
        raise CalibrationError(f"{path} is damaged, and cannot be decoded.") from error


def _decoded(path: PathLike, content: bytes) -> tuple[np.ndarray, int]:
    """The image, and the EXIF orientation that was applied to it."""
    if content[4:8] == b"ftyp" and content[8:12] in _HEIC_BRANDS:
        return _heic(path, content)
    size = _header_size(content)
    if size is None:
        kind = f"is {kind}, not" if (kind := kind_of(content, Path(path).suffix)) else "is not"
        raise CalibrationError(f"{path} {kind} a JPEG, PNG, TIFF, BMP, WebP, PGM, PPM or HEIC image.")
    _check_size(path, size)
    try:
        image = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    if image is None:
        raise CalibrationError(f"{path} is damaged, and cannot be decoded.")
    return image, _tiff_orientation(content)


def read_image(path: PathLike) -> np.ndarray:
    """Return ``(H, W)`` or ``(H, W, C)`` in OpenCV's channel order, ignoring any EXIF rotation."""
    image, orientation = _decoded(path, read_bytes(path, limits.IMAGE_FILE_BYTES))
    image = image[:, ::-1] if orientation in (2, 3, 6, 7) else image
    image = image[::-1] if orientation in (3, 4, 7, 8) else image
    return np.ascontiguousarray(image.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else image)


def writable_name(path: Path) -> str:
    """The name under which a changed copy is written. HEIC is only read, so it becomes PNG."""
    return f"{path.stem}.png" if path.suffix.lower() in HEIC else path.name


def write_image(path: Path, image: np.ndarray) -> None:
    options = {".jpg": [cv2.IMWRITE_JPEG_QUALITY, 98], ".jpeg": [cv2.IMWRITE_JPEG_QUALITY, 98]}
    if path.suffix.lower() not in (kinds := [suffix for suffix in SUFFIXES if suffix not in HEIC]):
        raise CalibrationError(f"Cannot write {path}: an image's name ends in one of {', '.join(kinds)}.")
    done, content = cv2.imencode(path.suffix.lower(), image, options.get(path.suffix.lower(), []))
    if not done:
        raise CalibrationError(f"Cannot encode {path}.")
    write_whole(path, content.tobytes())


def to_grey(image: np.ndarray) -> np.ndarray:
    """Return ``(H, W)``, in the image's own bit depth."""
    if image.ndim not in (2, 3) or (image.ndim == 3 and image.shape[2] > 4):
        raise CalibrationError(f"An image is (H, W) or (H, W, C), got {image.shape}.")
    if image.ndim == 2:
        return image
    colour = image.astype(np.float32) if image.dtype not in (np.uint8, np.uint16) else image
    return cv2.cvtColor(colour[..., :3], cv2.COLOR_BGR2GRAY) if image.shape[2] >= 3 else image[..., 0]


def to_bytes(image: np.ndarray) -> np.ndarray:
    """Return a grey image in 8 bits. Deeper ones are stretched, since 10 or 12 bits are often stored in 16."""
    if image.dtype == np.uint8:
        return np.ascontiguousarray(image)
    low, high = np.percentile(image[::4, ::4], [0.01, 99.99])
    return np.clip((image.astype(np.float32) - low) * (255 / max(high - low, 1e-12)) + 0.5, 0, 255).astype(np.uint8)
