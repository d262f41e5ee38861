"""Choosing among models by held-out views, and the doubt that is left."""

from torchlens.calibration.choice.doubts import missing_extras, rivals
from torchlens.calibration.choice.lenses import model_like
from torchlens.calibration.choice.selection import choose
from torchlens.calibration.choice.validation import held_out, rms

__all__ = ["choose", "held_out", "missing_extras", "model_like", "rivals", "rms"]
