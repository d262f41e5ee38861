"""Which camera of a rig each of the user's folders belongs to."""

import re
from collections.abc import Sequence

from torchlens.formats.cameras import stereo
from torchlens.geometry.rig import Rig

SIDES = ["left", "right"]


def _sides(labels: Sequence[str]) -> list[str] | None:
    """Return the side that each of two labels names, if one says left and the other right."""
    words = [{word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", label)} for label in labels]
    found = ["".join(side for side in SIDES if own & {side, side[0]}) for own in words]
    return found if sorted(found) == SIDES else None


def sides_of(rig: Rig) -> list[str]:
    """Return the side of each camera of a pair: as their names say, or else as they are placed."""
    if named := _sides(rig.names):
        return named
    return [SIDES[index] for index in stereo.left_orientation(rig).pair]


def cameras_for(rig: Rig, *namings: Sequence[str]) -> list[str] | None:
    """Return the rig's camera for each input, or None if the rig has other cameras too and no name says which.

    Each of ``namings`` has a label for each input, such as its folder's name. Labels that are cameras' names come
    first, then those that say left and right, and then the rig's order.
    """
    for labels in namings:
        if len(set(labels) & set(rig.names)) == len(labels):
            return list(labels)
    if len(namings[0]) != len(rig):
        return None
    for labels in namings:
        if len(set(labels)) == len(labels) and set(labels) & set(rig.names):
            others = (name for name in rig.names if name not in labels)
            return [label if label in rig.names else next(others) for label in labels]
    if sides := next(filter(None, map(_sides, namings)), None):
        return [rig.names[sides_of(rig).index(side)] for side in sides]
    return list(rig.names)
