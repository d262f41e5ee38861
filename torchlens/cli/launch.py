"""Handing a command to Hydra, and turning its complaints into one message."""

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

from torchlens.errors import CalibrationError, CalibrationWarning, unknown


@contextmanager
def _arguments(arguments: list[str]) -> Iterator[None]:
    before, sys.argv = sys.argv, arguments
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
    groups = [
        s.partition(",")[0]
        for s in settings
        if configs.joinpath(s.partition(",")[0].replace("=", "/") + ".yaml").is_file()
    ]
    with hydra.initialize_config_module("torchlens.configs", version_base="1.3"):
        return list(_keys(OmegaConf.to_container(hydra.compose(name, groups))))


def _explained(error: Exception, name: str, settings: Sequence[str]) -> CalibrationError:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return unknown(group, choice, [option for option in error.options if not option.startswith("_")])
    if match := re.search(r"Could not override '([^']+)'", text):
        key, known = match[1], _known_keys(name, settings)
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


def launch(name: str, paths: list[Path], settings: list[str], flags: list[str]) -> None:
    argv = list(sys.argv)
    folder = None
    if {"-m", "--multirun"} & set(flags) and name not in ("convert", "board"):
        # Named here, so that it can be printed even if the jobs run elsewhere.
        folder = next((s[4:] for s in settings if s.startswith("out=")), time.strftime("'outputs/%Y-%m-%d_%H-%M-%S'"))
        settings = [*(s for s in settings if not s.startswith("out=")), f"out={folder}"]
    mistakes: list[CalibrationError] = []
    if (
        name in ("calibrate", "compare", "rig")
        and not paths
        and not any(s.startswith(("data=", "data.path=")) for s in settings)
    ):
        settings = ["data=virtual", *settings]

    def task(config: DictConfig) -> None:
        runtime = HydraConfig.get()
        sweep = runtime.mode == RunMode.MULTIRUN
        if sweep:
            print(f"\nJob {runtime.job.num}: {runtime.job.override_dirname}", flush=True)
            if "out" in config:
                config.out = runtime.runtime.output_dir
        try:
            # Commands print their warnings themselves. Lightning's DDP starts its processes from the real arguments.
            with _arguments(argv), warnings.catch_warnings(action="ignore", category=CalibrationWarning):
                import_module(f"torchlens.cli.{name}").run(paths, config)
        except CalibrationError as error:
            if not sweep:
                return mistakes.append(error)  # Hydra would add a line of its own.
            print(f"Job {runtime.job.num} failed: {error}", file=sys.stderr)
            raise CalibrationError("Not every job of the sweep succeeded; see above.") from error

    # Otherwise Hydra prints a traceback and exits.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _arguments([f"torchlens {name}", *flags, *settings]):
            hydra.main("pkg://torchlens.configs", name, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, name, settings) from error
    if mistakes:
        raise mistakes[0]
    if folder:
        print(f"\nEach job has a numbered folder in {folder}")
