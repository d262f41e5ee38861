"""The solver in one process, without the seconds that Lightning takes to import. It writes the same files."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchlens.calibration import Start, bundle_adjust
from torchlens.files import PathLike, write_table, write_whole
from torchlens.solver import Fit, Progress
from torchlens.training import checkpoints
from torchlens.training.run import Run, run_for
from torchlens.training.split import Split, training_job

# The version of Lightning whose checkpoint layout is written here.
_LIGHTNING = "2.6.0"


class PlainRun(Run):
    """Starts where model selection ends, as ``calibrate`` does, and logs each iteration as an epoch."""

    def solve(self, folder: Path) -> None:
        rows: list[dict[str, float]] = []

        def log(fit: Fit, progress: Progress, stopped: bool) -> None:
            self._set_base_state(fit.state)
            self._set_progress(progress)
            metrics = self._training_metrics(fit.equations.cost * self._cost_scale)
            metrics |= {} if self.validation is None else self._validation_metrics()
            rows.append({"epoch": len(rows), "step": len(rows)} | {name: float(each) for name, each in metrics.items()})

        start = Start(self.problem, self._base_state())
        fit = bundle_adjust(self._job, log, start=start, progress=self._progress())
        if not rows:  # A resumed run had used all of its iterations.
            log(fit, self._progress(), True)
        write_table(folder / "metrics.csv", list(rows[0]), (list(row.values()) for row in rows))
        write_whole(folder / "last.ckpt", self._checkpoint(len(rows)))

    def _checkpoint(self, epochs: int) -> bytes:
        group = {"params": list(range(len(list(self.parameters()))))}
        checkpoint = {
            "epoch": epochs - 1,
            "global_step": epochs,
            "pytorch-lightning_version": _LIGHTNING,
            "state_dict": self.state_dict(),
            "optimizer_states": [{"state": {}, "param_groups": [group]}],
            "lr_schedulers": [],
        }
        self.on_save_checkpoint(checkpoint)
        content = io.BytesIO()
        torch.save(checkpoint, content)
        return content.getvalue()


@torch.no_grad()
def fit_plainly(data: Split, arguments: Mapping[str, Any], logs: Path, resume: PathLike | None) -> tuple[Any, Run]:
    """Return the result and the run, and log it in a folder. ``arguments`` are those of ``calibrate``."""

    def build(**arguments: Any) -> PlainRun:
        job = training_job(data, arguments)
        with job.inference_mode(), torch.no_grad():
            return PlainRun(job, data, "lm", cold=False)

    run = run_for(resume, build, arguments)
    with run._job.inference_mode(), torch.no_grad():
        if resume is not None:
            checkpoint = checkpoints.load(resume)
            run.on_load_checkpoint(checkpoint)
            run.load_state_dict(checkpoint["state_dict"])
        run.solve(logs)
        return run.result(), run


def next_version(logs: Path) -> str:
    """Return the name of the next run's folder among the logs, as Lightning numbers them."""
    taken = (re.fullmatch(r"version_(\d+)", each.name) for each in logs.glob("version_*"))
    return f"version_{max((int(match[1]) for match in taken if match), default=-1) + 1}"
