"""Running a command under Hydra, and converting Hydra's errors to one clear message."""

import math
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlens.cli import process, sweeps
from torchlens.cli.overrides import completed, composed
from torchlens.cli.pipes import ignoring_broken_pipes
from torchlens.cli.repeating import repeated
from torchlens.errors import CalibrationError, CalibrationWarning, unknown
from torchlens.files import protect_inputs


@contextmanager
def _arguments(arguments: list[str]) -> Iterator[None]:
    before = sys.argv
    sys.argv = arguments
    try:
        yield
    finally:
        sys.argv = before


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        if not key.startswith("_"):
            yield prefix + key
            if isinstance(value, dict):
                yield from _keys(value, f"{prefix}{key}.")


def _known_keys(name: str, settings: Sequence[str]) -> list[str]:
    """The keys that exist under the groups that were chosen."""
    configs = resources.files("torchlens.configs")
    firsts = (s.partition(",")[0] for s in settings)
    groups = [s for s in firsts if configs.joinpath(s.lstrip("+").replace("=", "/") + ".yaml").is_file()]
    return [key for key in _keys(OmegaConf.to_container(composed(name, groups, []))) if not key.startswith("hydra")]


def _explained(error: Exception, name: str, settings: Sequence[str]) -> CalibrationError:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file == "hydra/sweeper/optuna":
        return CalibrationError("Optuna's sweeper is not installed. Install torchlens-calib[optuna].")
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return unknown(group, choice, [option for option in error.options if not option.startswith("_")])
    if match := re.search(r"Could not override '([^']+)'", text):
        key = match[1]
        known = _known_keys(name, settings)
        if key.startswith(("initial.", "trainer.")):
            return CalibrationError(f"{key} is not set by default. Add it with a plus: +{key}=...")
        close = (
            [k for k in known if k.rpartition(".")[2] == key]
            or [k for k in known if k.count(".") == key.count(".")]
            or known
        )
        return unknown("setting", key, close)
    if match := re.search(r"Ambiguous value for argument '([^=]+)=", text):
        return CalibrationError(
            f"{match[1]} has several values. Write a list as {match[1]}=[a,b], or add -m to sweep them."
        )
    if isinstance(error, OverrideParseException):
        return CalibrationError(
            f"Cannot read the setting {error.override}. "
            "Write lists as [a,b], and quote text that has special characters."
        )
    return CalibrationError(text.strip().split("\n")[0])


def _job(name: str, paths: list[Path], config: DictConfig, argv: list[str]) -> float | None:
    # Commands print their warnings themselves. Lightning's DDP starts its processes from the real arguments.
    with _arguments(argv), warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        with process.importing():
            command = import_module(f"torchlens.cli.{name}")
        return command.run(paths, config)


def launch(name: str, paths: list[Path], settings: list[str], flags: list[str]) -> None:
    argv = list(sys.argv)
    mistakes = list[CalibrationError]()
    started = time.time()

    def record(error_px: float | None, failure: str = "") -> None:
        runtime = HydraConfig.get()
        if name in sweeps.RANKED_COMMANDS:
            outcome = sweeps.Outcome(runtime.job.num, runtime.job.override_dirname, error_px, failure)
            sweeps.record(outcome, Path(runtime.runtime.output_dir), started)

    def task(config: DictConfig) -> float | None:
        """Returns the held-out error in pixels, for a sweeper to minimise."""
        runtime = HydraConfig.get()
        if runtime.mode != RunMode.MULTIRUN:
            try:
                return _job(name, paths, config, argv)
            except CalibrationError as error:
                mistakes.append(error)  # Hydra would add a line of its own.
                return None
        is_search = "optuna" in runtime.sweeper._target_.lower()
        with ignoring_broken_pipes():  # A launcher may have started another process.
            print(f"\nJob {runtime.job.num}: {runtime.job.override_dirname}", flush=True)
            if "out" in config:
                config.out = runtime.runtime.output_dir
            try:
                score = _job(name, paths, config, argv)
                if is_search and score is None:
                    raise CalibrationError("It has no held-out error to minimise. Set data.holdout above 0.")
                record(score)
                return score
            except CalibrationError as error:
                record(None, str(error))
                print(f"Job {runtime.job.num} failed: {error}", file=sys.stderr)
                mistakes.append(CalibrationError("Not every job of the sweep succeeded; see above."))
                if is_search:  # It would stop at an error.
                    return math.inf
                raise mistakes[-1] from error

    # Otherwise Hydra prints a traceback and exits.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        config_name = name
        if (again := repeated(name, paths, settings)) is not None:
            config_name, paths = again
        settings, quoted_folder = completed(name, paths, settings, flags, has_inputs=again is not None)
        folder = Path(quoted_folder.strip("'\"")) if quoted_folder else None
        if folder:
            protect_inputs([folder / sweeps.SWEEP_FILE], paths)
        try:
            with _arguments([f"torchlens {name}", *flags, *settings]):
                hydra.main("pkg://torchlens.configs", config_name, version_base="1.3")(task)()
        finally:
            if folder:  # Hydra raises the error of a failed job, but the other jobs are still worth ranking.
                sweeps.print_ranking(folder, started)
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, name, settings) from error
    if folder:
        sweeps.print_best(folder, started)
    if mistakes:
        raise mistakes[0]
    if folder:
        print(f"\nEach job has a numbered folder in {folder}")
