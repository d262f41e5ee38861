"""``torchlens check``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.checking import views_by_camera
from torchlens.calibration import SINGLE, options_by_camera
from torchlens.checks import check_dataset
from torchlens.cli import inputs, rig, settings
from torchlens.cli.arguments import AnswerIsNo
from torchlens.cli.sides import cameras_for
from torchlens.formats.cameras import with_stored_uncertainty
from torchlens.geometry.rig import Rig
from torchlens.progress import working


def run(paths: list[Path], config: DictConfig) -> None:
    path, *given = paths
    fitted = settings.rig_for_images(path, config) or settings.camera(path, config)
    if isinstance(fitted, Rig):
        sources = rig.rig_sources(given, config)
        views = sources.views
        if set(fitted.names).isdisjoint(views) and (names := cameras_for(fitted, list(views))):
            views = dict(zip(names, views.values()))  # Other tools call them cam0 and cam1.
    else:
        sources = inputs.camera_sources(given, config, fitted.image_size)
        views = sources.views[SINGLE]
    sources = sources._replace(views=views_by_camera(fitted, views))
    dataset = inputs.detect(sources, options_by_camera(list(sources.views), {}), config)
    with working("Calibrating"):
        check = check_dataset(with_stored_uncertainty(fitted, path), dataset)
    print(check.summary(), flush=True)
    if not check:
        raise AnswerIsNo("The calibration is no longer good.")
