"""The binary files of a COLMAP model, apart from its cameras."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from torchlens.errors import CalibrationError
from torchlens.formats.scenes.colmap_records import KEYPOINT, POINT, Frame, Image, Points, SensorRig, require_count

T = TypeVar("T")
_MAX_NAME = 4096


class _Reader:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.offset = 0

    def skip(self, size: int) -> int:
        """Return the offset of the next bytes, and move past them."""
        if self.offset + size > len(self.content):
            raise CalibrationError(
                f"It ends in the middle of a record, at byte {self.offset:,}. It is cut short or damaged."
            )
        self.offset += size
        return self.offset - size

    def values(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from("<" + layout, self.content, self.skip(struct.calcsize("<" + layout)))

    def name(self) -> str:
        end = self.content.find(b"\0", self.offset, self.offset + _MAX_NAME)
        if end < 0:
            raise CalibrationError(f"The name at byte {self.offset:,} has no end. It is cut short or damaged.")
        return self.content[self.skip(end + 1 - self.offset) : end].decode("utf-8", "surrogateescape")

    def records(self, noun: str, read: Callable[[], T]) -> list[T]:
        (count,) = self.values("Q")
        require_count(count, noun)
        found = [read() for _ in range(count)]
        if self.offset < len(self.content):
            raise CalibrationError(f"It goes on after its {count:,} {noun}, so it is damaged.")
        return found


def read_images(content: bytes) -> list[Image]:
    reader = _Reader(content)

    def image() -> Image:
        number, *pose, camera = reader.values("I7dI")
        name = reader.name()
        (count,) = reader.values("Q")
        start = reader.skip(count * KEYPOINT.itemsize)
        return Image(number, tuple(pose), camera, name, np.frombuffer(content, KEYPOINT, count, start))

    return reader.records("images", image)


def _header_bytes(lengths: np.ndarray) -> np.ndarray:
    """Return which bytes of the points' records are their fixed parts, and not their tracks."""
    sizes = np.stack([np.full(len(lengths), POINT.itemsize), 8 * lengths], -1)
    return np.tile([True, False], len(lengths)).repeat(sizes.ravel())


def read_points(content: bytes) -> Points:
    reader = _Reader(content)
    length_at = struct.Struct(f"<{POINT.itemsize - 8}xQ").unpack_from

    def track_length() -> int:
        (length,) = length_at(content, reader.skip(POINT.itemsize))
        reader.skip(8 * length)
        return int(length)

    is_header = _header_bytes(np.array(reader.records("points", track_length), np.int64))
    records = np.frombuffer(content, np.uint8, offset=8)
    return Points(records[is_header].view(POINT), records[~is_header].view("<u4").reshape(-1, 2).astype(np.int64))


def read_rigs(content: bytes) -> list[SensorRig]:
    reader = _Reader(content)

    def rig() -> SensorRig:
        number, count = reader.values("II")
        reference = reader.values("iI") if count else None
        others = {}
        for _ in range(count - 1):
            kind, sensor, has_pose = reader.values("iIB")
            others[kind, sensor] = reader.values("7d") if has_pose else None
        return SensorRig(number, reference, others)

    return reader.records("rigs", rig)


def read_frames(content: bytes) -> list[Frame]:
    reader = _Reader(content)

    def frame() -> Frame:
        number, rig, *pose, count = reader.values("II7dI")
        return Frame(number, rig, tuple(pose), [reader.values("iIQ") for _ in range(count)])

    return reader.records("frames", frame)


def _file(records: Sequence[bytes]) -> bytes:
    return struct.pack("<Q", len(records)) + b"".join(records)


def write_images(images: Sequence[Image]) -> bytes:
    def record(image: Image) -> bytes:
        name = image.name.encode("utf-8", "surrogateescape") + b"\0"
        count = struct.pack("<Q", len(image.keypoints))
        return struct.pack("<I7dI", image.id, *image.pose, image.camera) + name + count + image.keypoints.tobytes()

    return _file(list(map(record, images)))


def write_points(points: Points) -> bytes:
    is_header = _header_bytes(points.table["length"])
    records = np.empty(len(is_header), np.uint8)
    records[is_header] = points.table.view(np.uint8)
    records[~is_header] = points.tracks.astype("<u4").ravel().view(np.uint8)
    return struct.pack("<Q", len(points.table)) + records.tobytes()


def write_rigs(rigs: Sequence[SensorRig]) -> bytes:
    def record(rig: SensorRig) -> bytes:
        if rig.reference is None:
            return struct.pack("<II", rig.id, 0)
        others = (
            struct.pack("<iIB", *sensor, pose is not None) + (b"" if pose is None else struct.pack("<7d", *pose))
            for sensor, pose in rig.others.items()
        )
        return struct.pack("<IIiI", rig.id, 1 + len(rig.others), *rig.reference) + b"".join(others)

    return _file(list(map(record, rigs)))


def write_frames(frames: Sequence[Frame]) -> bytes:
    def record(frame: Frame) -> bytes:
        data = b"".join(struct.pack("<iIQ", *each) for each in frame.data)
        return struct.pack("<II7dI", frame.id, frame.rig, *frame.pose, len(frame.data)) + data

    return _file(list(map(record, frames)))
