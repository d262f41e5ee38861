"""Searching every photograph for the target, and deciding which of them belong together."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from torchlens.data.targets import AprilGrid, Charuco, Chessboard, Target
from torchlens.detection import finders, inventory, photographs, videos
from torchlens.detection.album import Album
from torchlens.detection.finders.sighting import Found
from torchlens.detection.findings import NO_BOARD, Entry, Findings, is_near
from torchlens.detection.images import to_bytes
from torchlens.errors import CalibrationError, counted, listed


class _Searched(NamedTuple):
    size: tuple[int, int]
    found: Found
    thumbnail: bytes
    sharpness: float


def first_look(
    album: Album, target: Target | float, *, partial: bool, thumbnails: bool = False, all_frames: bool = False
) -> Findings:
    """Find the target in each photograph, and say of the others why they are skipped.

    Args:
        target: Or just a spacing, for a chessboard whose size is to be worked out.
        partial: Take a part of a chessboard, and images that are a pixel or two off the usual size.
        all_frames: Leave the choice among a video's frames to the caller.
    """
    board, notes = _completed(album, target)

    def search(name: str, image: np.ndarray) -> _Searched:
        grey = to_bytes(image)
        found, sharpness = finders.find(grey, board, partial), 0.0
        if found.sighting is not None and album.is_frame(name):
            sharpness = videos.sharpness(grey, found.sighting.pixels[found.sighting.seen])
        return _Searched(grey.shape[::-1], found, photographs.thumbnail(grey) if thumbnails else b"", sharpness)

    searched, unreadable = album.map(search, album.sources, "Detecting")
    if not searched:
        raise CalibrationError(
            f"None of the {counted(len(album.sources), 'image')} can be read. {next(iter(unreadable.values()))}"
        )
    _require_the_target(album, board, searched, partial)
    size = Counter(each.size for each in searched.values() if each.found.sighting).most_common(1)[0][0]

    entries, near = {}, []
    for name, each in searched.items():
        skipped = "" if each.found.sighting else NO_BOARD
        if each.found.other is not None and skipped:
            skipped = "its board has {} x {} inner corners".format(*each.found.other)
        if partial and each.size != size and is_near(each.size, size):
            near.append("{} ({} x {})".format(name, *each.size))
        elif each.size != size:
            skipped = "not {} x {} like the rest".format(*size)
        entries[name] = Entry(each.size, each.found.sighting, each.thumbnail, skipped, sharpness=each.sharpness)
    if album.details and not all_frames:
        chosen = videos.choose([frame_choices(album, entries, size)])
        entries = {name: each for name, each in entries.items() if name in chosen or not album.is_frame(name)}
        notes.append(chose_frames(album, entries))
    if near:
        notes.append(
            f"Taken to share their top left pixel with the rest, which are {size[0]} x {size[1]}: {listed(near)}."
        )
    remarks = tuple(f"Skipped: {error}" for error in unreadable.values())
    return Findings(album, board, size, entries, remarks, tuple(notes))


def _completed(album: Album, target: Target | float) -> tuple[Target, list[str]]:
    """The target with what its description leaves open, and notes on what that was."""
    if isinstance(target, float):
        board, note = inventory.chessboard_in(album, target)
        return board, [note]
    if isinstance(target, Charuco) and target.first_marker is None:
        numbered = inventory.with_first_marker(album, target)
        return numbered, [f"The board's markers start at {numbered.first_marker}."] if numbered.first_marker else []
    return target, []


def frame_choices(album: Album, entries: Mapping[str, Entry], size: tuple[int, int]) -> videos.Takes:
    sightings = {name: each.sighting for name, each in entries.items() if album.is_frame(name)}
    pixels = {name: each.pixels[each.seen] for name, each in sightings.items() if each is not None}
    return videos.Takes(pixels, {name: entries[name].sharpness for name in pixels}, math.hypot(*size))


def chose_frames(album: Album, entries: Mapping[str, Entry]) -> str:
    frames, length = sum(map(album.is_frame, entries)), sum(map(len, album.details.values()))
    return f"Chose {frames} of {counted(length, 'frame')}, which are sharp and show the target in different places."


def _require_the_target(album: Album, target: Target, searched: dict[str, _Searched], partial: bool) -> None:
    """Refuse if nothing was found, or if what was found are parts of a board of another size."""
    found = [each.found for each in searched.values()]
    sighted = [each.sighting for each in found if each.sighting is not None]
    whole = sum(bool(each.seen.all()) for each in sighted)
    for (cols, rows), count in Counter(each.other for each in found if each.other is not None).most_common(1):
        if not sighted or (partial and count > whole and 3 * count >= len(sighted)):
            cols, rows = (cols, rows) if target.cols >= target.rows else (rows, cols)
            there = f"found {cols} x {rows} inner corners, not {target.cols} x {target.rows}"
            _refuse(target, len(searched), f"{there}, in {count} of them")
    if not sighted:
        names = list(searched)
        _refuse(target, len(searched), inventory.what_is_there(album, [names[len(names) // 2]], target), partial)


def _refuse(target: Target, images: int, there: str | None, partial: bool = True) -> NoReturn:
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
    raise CalibrationError(f"{missing}{f': {there}' if there else ''}. Note that {hint}")
