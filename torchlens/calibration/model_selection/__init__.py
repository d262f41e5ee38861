"""Model selection by cross-validation, and the alternative models that fit as well as the selected one."""

from torchlens.calibration.model_selection.alternatives import fit_alternatives
from torchlens.calibration.model_selection.candidates import (
    CANDIDATES,
    Candidate,
    Candidates,
    candidate_like,
    candidate_models,
    flexible_model,
    goal_for,
)
from torchlens.calibration.model_selection.corrections import (
    CORRECTIONS,
    DEFORMATION,
    PUPIL,
    Board,
    score_corrections,
    undecided_corrections,
)
from torchlens.calibration.model_selection.cross_validation import (
    LeaveOneOut,
    cross_validate,
    effective_variance,
    held_out_rms,
    is_significantly_lower,
)
from torchlens.calibration.model_selection.selection import SELECTION, Selection, fit_flexible_lens, reselected, select
