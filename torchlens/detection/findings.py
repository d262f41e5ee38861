"""What has been found in a set of photographs so far."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.detection import photographs
from torchlens.detection.album import Album
from torchlens.detection.finders.sighting import Sighting
from torchlens.detection.images import to_bytes
from torchlens.detection.photographs import Photograph
from torchlens.detection.second_look import camera_chart, look_again
from torchlens.errors import listed
from torchlens.geometry.camera import Camera

NO_BOARD = "no board was found"
# Some cameras and editors add or drop a last row or column. An image this near the usual size is of the same sensor.
NEAR_SIZE = 2


def is_near(size: tuple[int, int], usual: tuple[int, int]) -> bool:
    return max(abs(own - side) for own, side in zip(size, usual)) <= NEAR_SIZE


class Entry(NamedTuple):
    """One photograph. ``skipped`` completes "Skipped, as ...", and is empty if its sighting is to be used."""

    size: tuple[int, int]
    sighting: Sighting | None
    thumbnail: bytes = b""
    skipped: str = ""
    missed: np.ndarray = np.zeros((0, 2))
    clockwise: bool | None = None  # the quarter turn that takes the file to the sensor's orientation
    sharpness: float = 0.0  # of the target, in a frame of a video

    def turned(self, clockwise: bool) -> "Entry":
        assert self.sighting is not None
        sighting = self.sighting.turned(self.size, clockwise)
        return self._replace(size=self.size[::-1], sighting=sighting, skipped="", clockwise=clockwise)

    def upright(self, image: np.ndarray) -> np.ndarray:
        return image if self.clockwise is None else np.rot90(image, -1 if self.clockwise else 1)


@dataclass(frozen=True)
class Findings:
    """``remarks`` become warnings, and ``notes`` do not."""

    album: Album
    target: Target
    size: tuple[int, int]
    entries: Mapping[str, Entry]
    remarks: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def updated(self, entries: Mapping[str, Entry], *notes: str) -> "Findings":
        return replace(self, entries={**self.entries, **entries}, notes=(*self.notes, *notes))

    @property
    def used(self) -> dict[str, Sighting]:
        return {name: e.sighting for name, e in self.entries.items() if e.sighting is not None and not e.skipped}

    @property
    def sideways(self) -> dict[str, Entry]:
        """The photographs with a target whose width and height are swapped."""
        others = {name: e for name, e in self.entries.items() if e.sighting is not None and e.skipped}
        return {name: e for name, e in others.items() if e.size != self.size and is_near(e.size[::-1], self.size)}

    def observations(self, sightings: Mapping[str, Sighting] | None = None) -> Observations:
        """Of the photographs that are used, or of the given sightings."""
        sightings = self.used if sightings is None else sightings
        by_reason = defaultdict(list)
        for name, entry in self.entries.items():
            if entry.skipped:
                by_reason[entry.skipped].append(
                    name if entry.size == self.size else "{} ({} x {})".format(name, *entry.size)
                )
        skips = [f"Skipped, as {reason}: {listed(names, len(names))}." for reason, names in by_reason.items()]
        return Observations(
            self.target.points,
            np.stack([each.pixels for each in sightings.values()]),
            self.size,
            seen=np.stack([each.seen for each in sightings.values()]),
            names=list(sightings),
            remarks=[*self.remarks, *skips],
            origin_known=[each.origin_known for each in sightings.values()],
        )

    def look_again(self, camera: Camera, poses: Mapping[str, Tensor]) -> dict[str, "Findings"]:
        """The findings under each window, after looking at the photographs whose ``(4, 4)`` poses are given."""

        def look(name: str, grey: np.ndarray) -> dict[str, Entry]:
            entry = self.entries[name]
            assert entry.sighting is not None
            grey = entry.upright(grey)
            found = look_again(grey, self.target, entry.sighting, camera_chart(camera, poses[name]))
            if entry.clockwise is not None:
                entry = entry._replace(thumbnail=photographs.thumbnail(to_bytes(grey)))
            return {window: entry._replace(sighting=s, missed=found.missed) for window, s in found.sightings.items()}

        looks, unreadable = self.album.map(look, poses, "Measuring")
        for error in unreadable.values():
            raise error
        windows = next(iter(looks.values()))
        return {window: self.updated({name: each[window] for name, each in looks.items()}) for window in windows}

    def photographs(self) -> tuple[Photograph, ...]:
        found = []
        for name, entry in self.entries.items():
            pixels = np.zeros((0, 2)) if entry.sighting is None else entry.sighting.pixels[entry.sighting.seen]
            found.append(Photograph(name, entry.size, entry.thumbnail, pixels, entry.missed, entry.skipped))
        return tuple(found)

    def picture(self, name: str) -> np.ndarray:
        """A photograph in the calibration's orientation and size, grey or RGB."""
        image = self.entries[name].upright(self.album.read(name))[: self.size[1], : self.size[0]]
        return image if image.ndim == 2 or image.shape[2] < 3 else image[..., 2::-1]
