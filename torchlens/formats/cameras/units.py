"""Lengths in the files of tools that expect metres."""

import torch

from torchlens.errors import CalibrationError
from torchlens.geometry.rig import METRES, Rig

FORMATS_IN_METRES = ("ros", "kalibr")
# If no two cameras of a robot's rig are closer than this, its unit is not the metre.
MAX_BASELINE = 5.0


@torch.no_grad()
def _shortest_baseline(rig: Rig) -> float:
    return float(torch.pdist(rig.centres.cpu()).min()) if len(rig) > 1 else 0.0


def could_be_in_metres(rig: Rig) -> bool:
    return _shortest_baseline(rig) <= MAX_BASELINE


def in_formats_unit(rig: Rig, format: str) -> Rig:
    """Return the rig in metres if the format expects them, and otherwise as it is."""
    if format not in FORMATS_IN_METRES or len(rig) == 1:
        return rig
    if rig.unit in METRES:
        return rig.in_unit("m")
    if rig.unit == "squares":
        cause = (
            "is in the target's squares. Add scale= with the side of a square in metres, or use rig.scaled(side, 'm')"
        )
    else:
        cause = "has no known unit. Add unit= with its own, which is m, cm, mm or in, or use rig.in_unit"
    raise CalibrationError(
        f"The {format} format is in metres, but this rig, whose shortest baseline is {_shortest_baseline(rig):.4g}, "
        f"{cause}."
    )
