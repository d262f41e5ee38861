"""What ``calibrate`` and ``rig`` share: running the pipeline as the settings describe, and writing its results."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.calibration import SINGLE, Dataset, by_camera, options_by_camera
from torchlens.cli import inputs, process, repeating, settings
from torchlens.cli.reporter import Reporter
from torchlens.cli.world import check_world_settings, in_world
from torchlens.detection import short_name
from torchlens.errors import counted
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration, save_camera, save_rig
from torchlens.formats.detections import save_observations
from torchlens.progress import working
from torchlens.training.plain import fit_plainly
from torchlens.training.split import Split

# What configs/trainer/cpu.yaml says. Any other trainer needs Lightning.
PLAIN_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": 300,
    "enable_checkpointing": True,
    "enable_progress_bar": None,
}
LIGHTNING_GROUPS = ("logger", "callbacks", "scheduler")


def calibrate(
    sources: inputs.Sources, arguments: Mapping[str, Any], read: list[Path], config: DictConfig, reporter: Reporter
) -> float | None:
    """Calibrate one camera or a rig, and return its held-out error if a sweep or a holdout asks for one."""
    is_rig = SINGLE not in sources.views
    options = options_by_camera(list(by_camera(sources.views)) if is_rig else [SINGLE], arguments)
    out = Path(str(config.out))
    path = out / ("rig.json" if is_rig else "calibration.json")
    upright_path = path.with_name("rig_upright.json" if is_rig else "camera_upright.json")
    others = ["report.html", "config.yaml", *(["detections.csv", upright_path.name] if sources.has_images else [])]
    protect_inputs([path, *(out / name for name in others)], [*sources.files, *read])
    if is_rig:
        check_world_settings(config)
    dataset = inputs.detect(sources, options, config)
    make_folder(out)
    # Under DDP's own launcher every process runs the whole command, and only the first one writes.
    if dataset.detections and int(os.environ.get("LOCAL_RANK", 0)) == 0:
        _write_detections(dataset, out / "detections.csv", "rendered image" if sources.truth else "image")
    result, held_out = _fit(dataset, arguments, config, out)
    if result is None:
        return None
    dataset.attach_photographs(result)
    if is_rig:
        result = in_world(result, sources.target, config, path)
    save_calibration(result, path)
    if any(each.orientation != 1 for each in (result.cameras.values() if is_rig else [result])):
        (save_rig if is_rig else save_camera)(result.upright(), upright_path)
    repeating.record(config, sources.paths, out)
    print(result.summary(sources.truth))
    if sources.truth is not None and not is_rig:
        error = diff(sources.truth, result.camera)
        print(f"Against the true camera, over the image: mean {error.mean:.3f} px, worst {error.worst:.3f} px.")
    if has_report := settings.number(config, "report", bool):
        sys.stdout.flush()
        with working("Drawing the report"):
            detections = dataset.detections.get(SINGLE)
            picture = None if detections is None else detections.picture(result.observations.names[0])
            reporter.write(result, out / "report.html", picture)
    print(f"Wrote {path.name}{' and report.html' if has_report else ''} to {out}", flush=True)
    return held_out


def _write_detections(dataset: Dataset, path: Path, noun: str) -> None:
    by_frame = {name: each[:] for name, each in dataset.views.items()}
    for name, frames in dataset.frames.items():
        by_frame[name].names = [frames[view] for view in by_frame[name].names]
    save_observations(by_frame.get(SINGLE, by_frame), path)
    for name, each in dataset.detections.items():
        target = short_name(each.target)
        found = f"Found the {target} in {len(each.used)} of {counted(len(each.source.sources), noun)}."
        if (images := len(set(map(id, each.source.sources.values())))) < len(each.source.sources):
            found = f"Found {counted(len(each.used), 'view')} of the {target} in {counted(images, noun)}."
        if frame_count := sum(video.length for video in each.source.videos.values()):
            found = f"Chose {counted(len(each.used), 'view')} of the {target} from {counted(frame_count, 'frame')}."
        print(f"{name}: {found}" if name else found, flush=True)
    for finding in dict.fromkeys(note for each in dataset.detections.values() for note in each.findings):
        print(finding, flush=True)


def _needs_lightning(config: DictConfig) -> bool:
    typed = (each.lstrip("+~") for each in HydraConfig.get().overrides.task)
    return (
        config.optimizer.name != "lm"
        or settings.plain(config.trainer) != PLAIN_TRAINER
        or any(config.get(group) is not None for group in LIGHTNING_GROUPS)
        or any(each.startswith(("trainer=", "trainer.")) for each in typed)
    )


def _fit(dataset: Dataset, arguments: Mapping[str, Any], config: DictConfig, out: Path) -> tuple[Any, float | None]:
    """Return the result and its held-out error. The result is None in every process but the first."""
    given = dataset.views.get(SINGLE, dataset.views), config.data.holdout
    match = dataset.frames or None
    resume = config.resume and str(config.resume)
    if _needs_lightning(config):
        with process.importing():
            from torchlens.cli import lightning
        run: Any = lightning.train_as_configured(
            lightning.CalibrationData(*given, match=match), arguments, config, out, resume
        )
        if run is None:
            return None, None
        result = run.result()
    else:
        with working("Calibrating"):
            result, run = fit_plainly(Split(*given, match=match), arguments, out, resume)
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        result.held_out_rms = run.held_out_error()
    return result, result.held_out_rms


def reporter_for(config: DictConfig) -> Reporter:
    is_alone = HydraConfig.get().mode != RunMode.MULTIRUN and not _needs_lightning(config)
    return Reporter(ahead=settings.number(config, "report", bool) and is_alone)
