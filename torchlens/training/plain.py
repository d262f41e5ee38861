"""The solver in one process, without the seconds that Lightning takes to import. It leaves the same files."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchlens.data.observations import Observations
from torchlens.files import PathLike, write_table, write_whole
from torchlens.solver import MAX_ITERATIONS
from torchlens.training import checkpoints
from torchlens.training.run import Run, run_for
from torchlens.training.split import Split
from torchlens.training.subjects import subject_of

# The layout of Lightning's checkpoint that is written here.
_LIGHTNING = "2.6.0"


def fit_plainly(
    observations: Observations | Mapping[str, Observations],
    model: Any,
    out: Path,
    *,
    holdout: float = 0.0,
    resume: PathLike | None = None,
    **options: Any,
) -> tuple[Any, Run]:
    """The result and the run. It starts where the choice of model and of outliers ends, as ``calibrate`` does."""
    data = Split(observations, holdout, match=options.pop("match", None))

    def build(model: Any, **options: Any) -> Run:
        subject = subject_of(data, model, options)
        with subject.quickly(), torch.no_grad():
            return Run(subject, "lm", afar=False)

    run = run_for(resume, build, model, **options)
    with run.subject.quickly(), torch.no_grad():
        if resume is not None:
            checkpoint = checkpoints.load(resume)
            run.on_load_checkpoint(checkpoint)
            run.load_state_dict(checkpoint["state_dict"])
        rows = _epochs(run)
        folder = _next_version(out / "logs")
        write_table(folder / "metrics.csv", list(rows[0]), (list(row.values()) for row in rows))
        write_whole(folder / "last.ckpt", _checkpoint(run, len(rows)))
        return run.result(), run


def _epochs(run: Run) -> list[dict[str, float]]:
    rows, everything = [], torch.arange(run.rotation.shape[1], device=run.rotation.device)
    for epoch in range(MAX_ITERATIONS):
        cost, done = run._solver_epoch(everything)
        metrics = run._training_metrics(cost) | ({} if run.validation is None else run._validation_metrics())
        rows.append({"epoch": epoch, "step": epoch} | {name: float(value) for name, value in metrics.items()})
        if done:
            break
    return rows


def _next_version(logs: Path) -> Path:
    taken = (re.fullmatch(r"version_(\d+)", each.name) for each in logs.glob("version_*"))
    return logs / f"version_{max((int(match[1]) for match in taken if match), default=-1) + 1}"


def _checkpoint(run: Run, epochs: int) -> bytes:
    group = {"params": list(range(len(list(run.parameters()))))}
    checkpoint = {
        "epoch": epochs - 1,
        "global_step": epochs,
        "pytorch-lightning_version": _LIGHTNING,
        "state_dict": run.state_dict(),
        "optimizer_states": [{"state": {}, "param_groups": [group]}],
        "lr_schedulers": [],
    }
    run.on_save_checkpoint(checkpoint)
    content = io.BytesIO()
    torch.save(checkpoint, content)
    return content.getvalue()
