"""Detecting the target in every image, with no camera, and deciding which images belong together."""

from collections import Counter
from typing import NamedTuple, NoReturn

import numpy as np

from torchlens.data.observations import Observations
from torchlens.data.targets import AprilGrid, Charuco, Chessboard, Target
from torchlens.detection import finders, photographs, target_identification, videos
from torchlens.detection.detections import NO_BOARD, Detections, SearchedImage, is_near
from torchlens.detection.finders.detection import SearchResult
from torchlens.detection.frame_selection import select_common_frames
from torchlens.detection.image_source import Images, ImageSource
from torchlens.detection.images import to_bytes
from torchlens.detection.motion import with_velocities
from torchlens.detection.numbering import with_steady_numbering
from torchlens.errors import CalibrationError, counted, listed


class _Searched(NamedTuple):
    size: tuple[int, int]
    found: SearchResult
    thumbnail: bytes
    sharpness: float


def detect(
    images: Images,
    target: Target,
    *,
    progress: bool | None = None,
    workers: int | None = None,
    partial: bool = False,
) -> Observations:
    """Find a target in photographs, in parallel. ``calibrate_photos`` goes on to measure its points more exactly.

    Args:
        images: A folder, an image, a video, several of these, or arrays ``(H, W)`` or ``(H, W, C)``.
        progress: Show a bar. By default, only on a terminal.
        workers: The number of threads that read and search the photographs.
        partial: Also accept chessboards that are cut off or partly hidden, and images that are a pixel or two
            larger or smaller than the rest.

    Photographs that cannot be read, have another size than most or show no target are skipped, and
    named in the result's ``remarks``.
    """
    if not isinstance(target, Target):
        raise CalibrationError(f"Cannot detect {target!r}. Use a Chessboard, Charuco, CircleGrid or AprilGrid.")
    detections = detect_in_images(ImageSource.open(images, progress, workers), target, partial=partial)
    return with_velocities(select_common_frames({"": detections}, {})[""]).observations()


def detect_in_images(
    source: ImageSource, target: Target | float, *, partial: bool, thumbnails: bool = False
) -> Detections:
    """Detect the target in each image, and record why each of the others is skipped.

    Args:
        target: The target, or only the spacing of a chessboard whose corners are to be counted.
        partial: Accept a part of a chessboard, and images that are a pixel or two off the usual size.
    """
    board, notes = _complete_target(source, target)

    def search(name: str, image: np.ndarray) -> _Searched:
        grey = to_bytes(image)
        found = finders.find(grey, board, partial)
        sharpness = 0.0
        if found.detection is not None and source.is_frame(name):
            sharpness = videos.target_sharpness(grey, found.detection.pixels[found.detection.seen])
        return _Searched(grey.shape[::-1], found, photographs.thumbnail(grey) if thumbnails else b"", sharpness)

    searched, unreadable = source.map(search, source.sources, "Detecting")
    if not searched:
        raise CalibrationError(
            f"None of the {counted(len(source.sources), 'image')} can be read. {next(iter(unreadable.values()))}"
        )
    _require_the_target(source, board, searched, partial)
    size = Counter(each.size for each in searched.values() if each.found.detection).most_common(1)[0][0]

    images, near = {}, []
    for name, each in searched.items():
        skipped = "" if each.found.detection else NO_BOARD
        if each.found.other is not None and skipped:
            skipped = "its board has {} x {} inner corners".format(*each.found.other)
        if partial and each.size != size and is_near(each.size, size):
            near.append("{} ({} x {})".format(name, *each.size))
        elif each.size != size:
            skipped = "the size is not {} x {} like the rest".format(*size)
        images[name] = SearchedImage(each.size, each.found.detection, each.thumbnail, skipped, sharpness=each.sharpness)
    if near:
        notes.append(
            f"These images are taken to share their top left pixel with those of {size[0]} x {size[1]}: {listed(near)}."
        )
    remarks = tuple(f"Skipped: {error}" for error in unreadable.values())
    return with_steady_numbering(Detections(source, board, size, images, remarks, tuple(notes)))


def _complete_target(source: ImageSource, target: Target | float) -> tuple[Target, list[str]]:
    """Return the target with whatever its description leaves open, and notes on what that was."""
    if isinstance(target, float):
        board, note = target_identification.identify_chessboard(source, target)
        return board, [note]
    if isinstance(target, Charuco) and target.first_marker is None:
        numbered = target_identification.with_first_marker(source, target)
        return numbered, [f"The board's markers start at {numbered.first_marker}."] if numbered.first_marker else []
    return target, []


def _require_the_target(source: ImageSource, target: Target, searched: dict[str, _Searched], partial: bool) -> None:
    """Refuse if nothing was found, or if what was found are parts of a board of another size."""
    found = [each.found for each in searched.values()]
    detected = [each.detection for each in found if each.detection is not None]
    whole = sum(bool(each.seen.all()) for each in detected)
    for (cols, rows), count in Counter(each.other for each in found if each.other is not None).most_common(1):
        if not detected or (partial and count > whole and 3 * count >= len(detected)):
            cols, rows = (cols, rows) if target.cols >= target.rows else (rows, cols)
            description = f"found {cols} x {rows} inner corners, not {target.cols} x {target.rows}"
            _refuse(target, len(searched), f"{description}, in {count} of them")
    if not detected:
        names = list(searched)
        _refuse(
            target,
            len(searched),
            target_identification.describe_other_target(source, [names[len(names) // 2]], target),
            partial,
        )


def _refuse(target: Target, images: int, description: str | None, partial: bool = True) -> NoReturn:
    if isinstance(target, Chessboard):
        hint = "cols and rows count inner corners, one fewer than the squares"
        hint += "." if partial else ", and the whole board must be in view, unless partial=True."
    elif isinstance(target, Charuco):
        hint = f"cols and rows count squares, and the dictionary must be the printed one (now {target.dictionary})."
    elif isinstance(target, AprilGrid):
        hint = "cols and rows count tags, which must be Kalibr's: 36h11, with a black border two cells wide."
    else:
        hint = "cols counts the dots of one row, rows counts the rows, and every dot must be in view."
    missing = f"No {target.cols} x {target.rows} {type(target).__name__} board found in {counted(images, 'image')}"
    raise CalibrationError(f"{missing}{f': {description}' if description else ''}. Note that {hint}")
