"""``torchlens calibrate``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens.cli import inputs, running, settings


def run(paths: list[Path], config: DictConfig) -> float | None:
    with running.reporter_for(config) as reporter:
        arguments = {"model": settings.model(config), **settings.options(config)}
        sources = inputs.camera_sources(paths, config)._replace(paths=paths)
        return running.calibrate(sources, arguments, settings.initial_file(config), config, reporter)
