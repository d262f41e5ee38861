"""Selecting each lens of a rig again, now that the other cameras help to determine the target's poses.

Alone, a camera that sees only small or distant boards can hide its distortion in their poses.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torchlens.calibration import model_selection
from torchlens.calibration.bundle_adjustment import camera_fits
from torchlens.calibration.initialization import InitialGuess, is_physical, starts_from_guess
from torchlens.calibration.job import Job
from torchlens.calibration.model_selection import Candidate, Candidates, LeaveOneOut
from torchlens.calibration.rigs.view_table import rig_problem
from torchlens.calibration.setup import ModelSetup
from torchlens.errors import CalibrationError
from torchlens.models.catalog import Model
from torchlens.solver import COARSE, Fit, RigProblem, solve

# The candidates are tried only if a flexible lens lowers a camera's squared error by this many effective variances.
# That is about what its further parameters gain by chance.
_MIN_GAIN = 6.0


class _RigFit(NamedTuple):
    setups: Mapping[str, ModelSetup]
    fit: Fit

    def part(self, name: str) -> Fit:
        return next(camera_fits(self.fit, [list(self.setups).index(name)]))

    def with_models(self, models: Mapping[str, Model], goal: float = math.inf) -> "_RigFit":
        """Refit the rig with other lens models for some cameras."""
        old = rig_problem(self.fit)
        setups = dict(self.setups)
        values = self.fit.values
        problems = {}
        for index, (name, camera) in enumerate(zip(setups, old.cameras)):
            problems[name] = camera.problem
            if name in models:
                part = self.part(name)
                setups[name] = replace(setups[name], model=models[name])
                starts = starts_from_guess(setups[name].with_views(part.problem.views), InitialGuess.from_fit(part))
                lens = min((Fit.at(*start) for start in starts), key=lambda each: each.cost).values
                problems[name] = setups[name].problem(lens, with_board_priors=index == 0)
                values |= {f"{name}.{key}": value for key, value in lens.items()}
        problem = RigProblem.from_cameras(problems, old.views, old.camera_index, old.frame_index, old.pivots)
        state = self.fit.state._replace(shared=problem.layout.vector(values, old.pivots))
        return _RigFit(setups, solve(problem, state, COARSE, 20, goal=goal))

    def candidate(self, name: str) -> Candidate | None:
        """Score one camera's lens by the whole rig's error on held-out frames."""
        errors = LeaveOneOut.from_state(self.fit.problem, self.fit.state).errors()
        return Candidate.from_fit(self.setups[name], self.part(name), errors) if is_physical(self.fit) else None


def select_lenses_again(job: Job, fit: Fit) -> tuple[Job, Fit]:
    """Give a richer model to each camera under ``auto`` whose lens is significantly too simple for the rig."""
    problem = rig_problem(fit)
    names = [
        name
        for name, camera in job.cameras.items()
        if camera.selection is not None and not camera.setup.model.distortion.free_form
    ]
    if not names or len(problem.pivots) < model_selection.CORRECTIONS.min_views:
        return job, fit
    whole = _RigFit({name: camera.setup for name, camera in job.cameras.items()}, fit)
    frames = problem.frame_index[problem.views.sample_index(model_selection.SELECTION.max_views * 2)[0]].unique()
    sample = whole._replace(fit=solve(problem.select_poses(frames), fit.state.select_views(frames), COARSE, 10))
    if len(rig_problem(sample.fit).camera_index.unique()) < len(job.cameras):
        sample = whole
    angles = {name: (part := sample.part(name)).problem.views.max_field_angle(part.state) for name in names}
    flexible = sample.with_models({name: model_selection.flexible_model(angles[name]) for name in names})
    variance = model_selection.effective_variance(flexible.fit)
    better: dict[str, Candidates] = {}
    for name in names:
        gain = (sample.part(name).equations.view_costs - flexible.part(name).equations.view_costs).sum()
        if gain > _MIN_GAIN * variance:
            better |= _better_model(flexible, name, job.cameras[name].setup.model, angles[name], variance)
    if not better:
        return job, fit
    refitted = whole.with_models(
        {name: candidates.preferred(variance).setup.model for name, candidates in better.items()}
    )
    if not (is_physical(refitted.fit) and refitted.fit.cost < fit.cost):
        return job, fit
    cameras = dict(job.cameras)
    for name, candidates in better.items():
        camera = cameras[name]
        assert camera.selection is not None
        selection = model_selection.reselected(camera.selection, candidates, variance, flexible.fit.problem.views)
        cameras[name] = replace(camera, setup=refitted.setups[name], selection=selection)
    return replace(job, cameras=cameras), refitted.fit


def _better_model(flexible: _RigFit, name: str, present: Model, angle: float, variance: float) -> dict[str, Candidates]:
    """Try every candidate for one camera while the others stay flexible. Return them if one beats the present model."""
    candidates = Candidates([], [])
    for model in model_selection.candidate_models(angle):
        try:
            rig = flexible.with_models({name: model}, goal=model_selection.goal_for(flexible.fit))
        except CalibrationError:
            continue
        candidates = candidates.adding(model, rig.candidate(name))
    kept = [each for each in candidates.fitted if each.setup.model is present]
    if not candidates.fitted or (kept and not candidates.preferred(variance).beats(kept[0], variance)):
        return {}
    return {name: candidates}
