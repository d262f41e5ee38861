"""Ranking the jobs of a sweep. They may run in other processes, so each leaves its outcome in a file."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from torchlens.files import write_table, write_whole

RANKED_COMMANDS = ("calibrate", "rig", "compare", "study", "lines")
JOB_FILE = "job.json"
SWEEP_FILE = "sweep.csv"


class Outcome(NamedTuple):
    """How one job ended. ``error_px`` is None if the job failed, or has no held-out error."""

    job: int
    settings: str
    error_px: float | None
    failure: str


def record(outcome: Outcome, job_folder: Path, started: float) -> None:
    """Write a job's outcome. The time at which the sweep ``started`` tells it from those of an earlier sweep."""
    write_whole(job_folder / JOB_FILE, json.dumps({"sweep_started": started, "outcome": outcome._asdict()}) + "\n")


def _outcomes(folder: Path, started: float) -> list[Outcome]:
    outcomes = []
    for path in folder.rglob(JOB_FILE):
        try:
            document = json.loads(path.read_text("utf-8"))
        except ValueError:  # It is another program's file of the same name.
            continue
        if isinstance(document, dict) and document.get("sweep_started") == started:
            outcomes.append(Outcome(**document["outcome"]))
    return sorted(outcomes, key=lambda each: (math.inf if each.error_px is None else each.error_px, each.job))


def print_ranking(folder: Path, started: float) -> None:
    """Print the jobs with the lowest error first, and write the same table to sweep.csv."""
    outcomes = _outcomes(folder, started)
    if not outcomes:
        return
    write_table(folder / SWEEP_FILE, Outcome._fields, outcomes)
    print("\n job  error, px  settings")
    for each in outcomes:
        error = "unknown" if each.error_px is None else f"{each.error_px:.4f}"
        print(f"{each.job:4}  {'failed' if each.failure else error:>9}  {each.settings}")


def print_best(folder: Path, started: float) -> None:
    """Print the best settings that Optuna found, if this sweep was a search."""
    path = folder / "optimization_results.yaml"
    if path.is_file() and path.stat().st_mtime >= started:
        found: Any = OmegaConf.load(path)
        chosen = " ".join(f"{key}={value}" for key, value in found.get("best_params", {}).items())
        print(f"\nBest: {chosen}, with a held-out error of {found.get('best_value', math.nan):.4f} px.")
