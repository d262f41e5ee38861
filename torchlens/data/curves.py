"""Curves in images, such as edges or the points that a user has marked along straight lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Curves:
    """C curves with N points in all. The points of each curve follow one another, in their order along it."""

    pixels: np.ndarray  # (N, 2)
    counts: np.ndarray  # (C,): the number of points of each curve
    image: np.ndarray  # (C,): the index of the image that shows it
    noise: np.ndarray  # (C,): the standard deviation of its points across it, in pixels

    @classmethod
    def concatenate(cls, parts: Sequence["Curves"]) -> "Curves":
        names = "pixels", "counts", "image", "noise"
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def first(self) -> np.ndarray:
        """The index of each curve's first point."""
        return self.counts.cumsum() - self.counts

    @cached_property
    def last(self) -> np.ndarray:
        return self.counts.cumsum() - 1

    @cached_property
    def owner(self) -> np.ndarray:
        """The curve of each point."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def rank(self) -> np.ndarray:
        """The position of each point within its curve."""
        return np.arange(len(self.pixels)) - self.first[self.owner]

    @cached_property
    def spans(self) -> np.ndarray:
        """The distance between the two ends of each curve, in pixels."""
        return np.linalg.norm(self.pixels[self.last] - self.pixels[self.first], axis=-1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The unit vector across the curve at each point, ``(N, 2)``."""
        ahead, behind = (self.pixels[self.neighbours(step)] for step in (2, -2))
        along = ahead - behind
        return along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=-1, keepdims=True).clip(1e-12)

    def neighbours(self, step: int) -> np.ndarray:
        """Return the index of the point that is so many steps further along, or of the curve's end."""
        return (np.arange(len(self.pixels)) + step).clip(self.first[self.owner], self.last[self.owner])

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum the points' values ``(N, ...)`` over each curve."""
        return np.add.reduceat(values, self.first) if len(self) else values

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.sum(values).T / self.counts).T

    def maximum(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.first) if len(self) else values

    def select(self, which: np.ndarray) -> "Curves":
        """Return the curves of a mask, or of an index in its order."""
        counts = self.counts[which]
        points = np.repeat(self.first[which] - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        return Curves(self.pixels[points], counts, self.image[which], self.noise[which])

    def cut(self, starts: np.ndarray) -> "Curves":
        """Start a new curve at each point of a mask."""
        first = np.flatnonzero(starts | (self.rank == 0))
        owner = self.owner[first]
        return Curves(self.pixels, np.diff(first, append=len(self.pixels)), self.image[owner], self.noise[owner])

    def longest(self, most: int) -> "Curves":
        return self if len(self) <= most else self.select(np.sort(np.argsort(-self.spans)[:most]))

    def split(self) -> list[np.ndarray]:
        """Return the points of each curve."""
        return np.split(self.pixels, self.first[1:]) if len(self) else []
