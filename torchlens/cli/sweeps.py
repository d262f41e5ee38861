"""Ranking the jobs of a sweep. They may run in other processes, so each leaves its outcome in a file."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from torchlens.cli.output import Output
from torchlens.files import write_table, write_whole

RANKED_COMMANDS = ("calibrate", "rig", "compare", "study", "lines")
JOB_FILE = "job.json"
SWEEP_FILE = "sweep.csv"
# Hydra writes the first, and its sweeper for Optuna the second.
HYDRA_FILE, SEARCH_FILE = "multirun.yaml", "optimization_results.yaml"


class Outcome(NamedTuple):
    """How one job ended. ``error_px`` is None if the job failed, or has no held-out error."""

    job: int
    settings: str
    error_px: float | None
    failure: str


def record(outcome: Outcome, job_folder: Path) -> None:
    write_whole(job_folder / JOB_FILE, json.dumps({"outcome": outcome._asdict()}) + "\n")


@contextmanager
def sweeping(output: Output, is_search: bool) -> Iterator[None]:
    """Rank the jobs that Hydra runs in ``output.staged``, and commit the sweep's own files.

    Each job commits its results as it ends. So the ranking is written even if a job fails, or the sweep is interrupted.
    """
    with output:
        jobs = (path.relative_to(output.folder).as_posix() for path in output.folder.glob(f"[0-9]*/{JOB_FILE}"))
        output.claim([SWEEP_FILE, HYDRA_FILE, *jobs, *([SEARCH_FILE] if is_search else [])])
        try:
            yield
        except BaseException:
            if _rank(output.staged):
                output.commit()
            raise
        _rank(output.staged)
        _print_best(output.staged / SEARCH_FILE)
        output.commit()


def _rank(folder: Path) -> bool:
    """Print the jobs with the lowest error first, and write them to sweep.csv. Return whether there are any."""
    outcomes = [Outcome(**json.loads(path.read_bytes())["outcome"]) for path in folder.rglob(JOB_FILE)]
    if not outcomes:
        return False
    outcomes.sort(key=lambda each: (math.inf if each.error_px is None else each.error_px, each.job))
    write_table(folder / SWEEP_FILE, Outcome._fields, outcomes)
    print("\n job  error, px  settings")
    for each in outcomes:
        error = "unknown" if each.error_px is None else f"{each.error_px:.4f}"
        print(f"{each.job:4}  {'failed' if each.failure else error:>9}  {each.settings}")
    return True


def _print_best(path: Path) -> None:
    """Print the best settings that Optuna found, if this sweep was a search."""
    if path.is_file():
        found: Any = OmegaConf.load(path)
        chosen = " ".join(f"{key}={value}" for key, value in found.get("best_params", {}).items())
        print(f"\nBest: {chosen}, with a held-out error of {found.get('best_value', math.nan):.4f} px.")
