"""Lengths in the files of tools that expect metres."""

import warnings

import torch

from torchlens.errors import CalibrationWarning
from torchlens.geometry.rig import METRES, Rig

FORMATS_IN_METRES = ("ros", "kalibr")
# If no two cameras of a robot's rig are closer than this, its unit is not the metre.
MAX_BASELINE = 5.0


@torch.no_grad()
def _shortest_baseline(rig: Rig) -> float:
    return float(torch.pdist(rig.centres.cpu()).min()) if len(rig) > 1 else 0.0


def could_be_in_metres(rig: Rig) -> bool:
    return _shortest_baseline(rig) <= MAX_BASELINE


def in_metres(rig: Rig, format: str) -> Rig:
    """Convert a rig whose unit is known. Warn if any other cannot be in metres."""
    if rig.unit in METRES:
        return rig.in_unit("m")
    baseline = _shortest_baseline(rig)
    if rig.unit == "squares" and baseline:
        finding, example = "was calibrated in the target's squares", "the side of a square in metres"
    elif baseline > MAX_BASELINE:
        finding, example = "is probably in another unit", "0.001 for millimetres"
    else:
        return rig
    warnings.warn(
        f"The {format} format is in metres, so the baseline will be read as {baseline:.4g} m. But this rig {finding}. "
        f"Add scale= to torchlens convert, or use rig.scaled(factor, 'm'), with {example}.",
        CalibrationWarning,
        stacklevel=4,
    )
    return rig
