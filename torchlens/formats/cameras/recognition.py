"""Which format a camera file is in, by its content."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchlens.errors import CalibrationError
from torchlens.files import decode
from torchlens.formats import documents
from torchlens.formats.cameras import colmap, kalibr, metashape, mrcal, native, nerfstudio, opencv, ros
from torchlens.formats.cameras.common import Cameras
from torchlens.geometry.poses import Poses


class Parsed(NamedTuple):
    """A file's content, and its format's readers of cameras and of a rig's poses, by the cameras' labels."""

    document: Any
    read: Callable[[Any], Cameras]
    mounts: Callable[[Any], dict[str, Poses] | None] = lambda _: None

    def cameras(self) -> Cameras:
        if not (cameras := self.read(self.document)):
            raise CalibrationError(
                "It holds no camera in a known format: "
                "torchlens, OpenCV, ROS, Kalibr, COLMAP, nerfstudio, Metashape or mrcal."
            )
        return cameras


def parse(content: bytes) -> Parsed:
    if colmap.is_binary(content):
        return Parsed(content, colmap.read_binary)
    text = decode(content)
    first = next((line for line in map(str.strip, text[:100_000].split("\n")) if line and not line.startswith("#")), "")
    if first.startswith("<"):
        root = documents.parse_xml(text)
        if root.tag != "opencv_storage":
            return Parsed(root, metashape.read)
        document = opencv.from_xml(root)
    elif colmap.is_text(first):
        return Parsed(text, colmap.read_text)
    else:
        document = documents.parse_braces(text) if first.startswith(("{", "[")) else documents.parse_yaml(text)
    if isinstance(document, dict) and "format_version" in document and not first.startswith("{"):
        raise CalibrationError("It has a format_version, but calibration.json is JSON.")
    return recognised(document if isinstance(document, dict) else {})


def recognised(document: dict[Any, Any]) -> Parsed:
    if "format_version" in document:
        return Parsed(document, native.read, native.mounts)
    if "lensmodel" in document:
        return Parsed(document, mrcal.read)
    if nerfstudio.recognises(document):
        return Parsed(document, nerfstudio.read)
    for reader in (ros, opencv):
        if reader.recognises(document):
            return Parsed(document, reader.read, reader.mounts)
    return Parsed(document, kalibr.read, kalibr.mounts)
