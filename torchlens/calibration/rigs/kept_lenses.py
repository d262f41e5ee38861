"""Keeping the lenses that were good alone, if the cameras did not see the target at quite the same moment.

A joint fit would bend the lenses to explain the target's movement between the exposures.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchlens.calibration.job import Job
from torchlens.calibration.rigs.view_table import rig_problem
from torchlens.calibration.uncertainty import independent_groups
from torchlens.solver import (
    COARSE,
    Covariance,
    Fit,
    estimate_covariance,
    jackknife_covariance,
    schur_complement,
    solve,
)

# A lens may be kept only if the rig's RMS reprojection error is this many times that of its cameras alone.
_MIN_RMS_RATIO = 1.3
_COMPARED = ("fx", "fy", "cx", "cy")


def _jackknife(fit: Fit) -> Tensor:
    return jackknife_covariance(fit, estimate_covariance(fit), independent_groups(fit)).shared[0]


def is_worse_together(job: Job, fit: Fit) -> bool:
    """Return whether the rig's reprojection error is clearly larger than that of its cameras when calibrated alone.

    All cameras are pooled, since a noisy one raises the error of a sharp one even in a perfect rig.
    """
    counts = (fit.problem.views.weight[0] > 0).sum(1)
    alone = fit.state.shared.new_tensor(job.separate_noise)[rig_problem(fit).camera_index] + 1e-6
    return bool(fit.equations.view_costs.sum() > _MIN_RMS_RATIO**2 * (alone * counts).sum())


def keep_good_lenses(job: Job, fit: Fit, alone: Mapping[str, Fit]) -> tuple[Job, Fit]:
    """Fix each lens at its separate fit if the rig would make it less certain."""
    layout = fit.problem.layout
    joint_variances = _jackknife(fit).diagonal()
    shared = fit.state.shared
    kept = {}
    for name, own in alone.items():
        names = own.problem.camera.names
        rows = [own.problem.layout.index(key) for key in names]
        covariance = _jackknife(own)[rows][:, rows]
        separate = sum(covariance[names.index(key), names.index(key)] for key in _COMPARED)
        if 0 < separate < sum(joint_variances[layout.index(f"{name}.{key}")] for key in _COMPARED):
            keys = tuple(f"{name}.{key}" for key in names)
            shared = layout.put(shared, keys, own.problem.layout.take(own.state.shared, *names))
            kept[name] = (keys, covariance)
    if not kept:
        return job, fit
    fixed = {key for keys, _ in kept.values() for key in keys}
    problem = fit.problem.freeing([group for group in layout.columns if group[0] not in fixed], layout.moves_local)
    return replace(job, kept_lenses=kept), solve(problem, fit.state._replace(shared=shared), COARSE / 100, 100)


def with_kept_uncertainty(job: Job, fit: Fit, covariance: Covariance) -> Covariance:
    """Add the uncertainty of the kept lenses, and what it does to the extrinsics."""
    if not job.kept_lenses:
        return covariance
    layout = fit.problem.layout
    keys = [key for own, _ in job.kept_lenses.values() for key in own]
    problem = fit.problem.freeing([*layout.columns, *((key,) for key in keys)], layout.moves_local)
    matrix = schur_complement(problem, problem.normal_equations(fit.state)).matrix[0]
    columns = {group[0]: column for column, group in enumerate(problem.layout.columns)}
    free, fixed = [columns[group[0]] for group in layout.columns], [columns[key] for key in keys]
    root = covariance.root[0]
    selection = problem.layout.selection(root.device)[:, : len(layout.main)]
    sensitivity = selection[fixed].T - selection[free].T @ root @ (root.T @ matrix[free][:, fixed])
    lenses = torch.block_diag(*(each for _, each in job.kept_lenses.values()))
    return covariance._replace(shared=covariance.shared + sensitivity @ lenses @ sensitivity.T)
