"""Naming a file that is not what a reader expected."""

_BY_START = {
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"GIF8": "a GIF image",
    b"II*\0": "a TIFF or camera raw image",
    b"MM\0*": "a TIFF or camera raw image",
    b"v/1\x01": "an OpenEXR image",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "an MCAP recording",
    b"\x89HDF": "an HDF5 file",
    b"SQLite format": "an SQLite database",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x93NUMPY": "a single NumPy array",
    b"\xd0\xcf\x11\xe0": "an old Office document",
    b"\x1aE\xdf\xa3": "a Matroska video",
}
_BY_SUFFIX = {
    **dict.fromkeys(".cr2 .cr3 .nef .arw .dng .raf .orf .rw2 .raw".split(), "a camera raw image"),  # noqa: SIM905
    ".avif": "an AVIF image",
    ".jxl": "a JPEG XL image",
    ".jp2": "a JPEG 2000 image",
    ".pkl": "a pickle",
    ".pickle": "a pickle",
    ".json": "a JSON file",
    ".xml": "an XML file",
    ".yaml": "a YAML file",
    ".yml": "a YAML file",
    ".html": "a web page",
}


def kind_of(content: bytes, suffix: str) -> str | None:
    """Describe a file, such as ``a PDF document``, by its name or else by its first bytes."""
    by_start = next((kind for start, kind in _BY_START.items() if content.startswith(start)), None)
    return _BY_SUFFIX.get(suffix.lower(), by_start)


def is_text(text: str) -> bool:
    """Whether decoded content reads as text. Any bytes decode, but those of other files give control characters."""
    head = text[:4096]
    return sum(character < " " and character not in "\t\n\f" for character in head) <= len(head) // 50
