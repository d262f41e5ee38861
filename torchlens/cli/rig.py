"""``torchlens rig``."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.calibration import OPTION_NAMES
from torchlens.cli import running, settings
from torchlens.cli.inputs import Sources, given_paths, is_table, virtual_options, virtual_views
from torchlens.cli.reading import load_camera, load_rig
from torchlens.data.observations import Observations
from torchlens.data.virtual_rig import VirtualRig
from torchlens.detection import find_files, is_video
from torchlens.errors import CalibrationError, counted, unknown
from torchlens.files import natural_order
from torchlens.formats.cameras import NoRig
from torchlens.formats.detections import load_observations, load_rig_observations
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig

# The demo's second camera has this rotation vector, and is this many target squares to the right of the first.
DEMO_ROTATION = (0.01, 0.04, -0.02)
DEMO_BASELINE = 3.0


def run(paths: list[Path], config: DictConfig) -> float | None:
    with running.reporter_for(config) as reporter:
        sources = rig_sources(paths, config)
        return running.calibrate(sources, *_arguments(config, list(sources.views)), config, reporter)


def rig_sources(paths: list[Path], config: DictConfig) -> Sources:
    paths = given_paths(paths, config)
    if "camera" in config.data:
        return _demo(config)
    for path in paths:
        if not path.exists():
            raise CalibrationError(f"{path} does not exist.")
    target = settings.target(config)
    size = settings.plain(config.image_size)
    if len(paths) == 1 and is_table(paths[0]):
        views = load_rig_observations(paths[0], size, target)
        return Sources(_picked(views, config), paths, target)
    if len(paths) == 1 and paths[0].is_dir():
        inside = (each for each in paths[0].iterdir() if each.is_dir() or is_video(each))
        paths = sorted((each for each in inside if each.name[0] != "."), key=lambda each: natural_order(each.name))
    if len(paths) < 2:
        raise CalibrationError(
            "Give a folder, a video or a file of detections for each camera, a folder that holds such folders or "
            "videos, or one CSV file with a camera column."
        )
    sources = dict[str, Any]()
    files = []
    for name, path in zip(_names(paths, config), paths):
        own = [path] if is_table(path) else find_files([path])
        own_size = size.get(name) if isinstance(size, dict) else size
        sources[name] = load_observations(path, own_size, target) if is_table(path) else own
        files += own
    return Sources(sources, files, target)


def _names(paths: list[Path], config: DictConfig) -> list[str]:
    """Return the cameras' names: as given, or else the last part of each path that tells them apart."""
    if config.cameras is not None:
        names = [str(name) for name in settings.several(config.cameras)]
        if len(set(names)) != len(paths) or len(names) != len(paths):
            raise CalibrationError(f"cameras needs a different name for each of the {counted(len(paths), 'path')}.")
        return names
    parts = [(path.absolute() if path.is_dir() else path.absolute().with_suffix("")).parts[::-1] for path in paths]
    if len({path.resolve() for path in paths}) < len(paths):
        raise CalibrationError("The same path is given for two cameras.")
    distinct = (list(names) for names in zip(*parts) if len(set(names)) == len(paths))
    return next(distinct, [f"cam{n}" for n in range(len(paths))])


def _picked(views: dict[str, Observations], config: DictConfig) -> dict[str, Observations]:
    names = list(views) if config.cameras is None else [str(name) for name in settings.several(config.cameras)]
    for name in set(names) - views.keys():
        raise unknown("camera", name, views)
    return {name: views[name] for name in names}


def _arguments(config: DictConfig, cameras: list[str]) -> tuple[dict[str, Any], list[Path]]:
    """Return the arguments of ``calibrate_rig``, and the files that were read for them."""
    model = settings.model(config)
    initial = settings.plain(config.initial)
    read = []
    if config.models is not None:
        if not isinstance(own := settings.plain(config.models), dict):
            raise CalibrationError("models is by camera, as in models={left:fisheye}. For all of them, use model=.")
        model = dict.fromkeys(cameras, model) | {name: settings.named_model(entry) for name, entry in own.items()}
    if isinstance(initial, str):
        read = [Path(initial)]
        initial = _initial_from(Path(initial), cameras)
    elif isinstance(initial, dict):
        read = [Path(each) for each in initial.values() if isinstance(each, str)]
        initial = {name: load_camera(each) if isinstance(each, str) else each for name, each in initial.items()}
    options = {
        key: settings.plain(config[key]) for key in OPTION_NAMES if key != "model" and config.get(key) is not None
    }
    return options | {"model": model, "initial": initial}, read


def _initial_from(path: Path, cameras: list[str]) -> Any:
    """Read the initial cameras.

    Those of a rig are matched by name, or else in order. A single camera serves for all.
    """
    try:
        rig = load_rig(path)
    except NoRig:
        return load_camera(path)
    if len(rig) == len(cameras) and set(rig.names).isdisjoint(cameras):
        return dict(zip(cameras, rig))
    return rig.select(cameras) if set(cameras) <= set(rig.names) else rig


def _demo(config: DictConfig) -> Sources:
    camera, target, options = virtual_options(config)
    poses = Poses([DEMO_ROTATION], [[-DEMO_BASELINE * target.spacing, 0, 0]])
    other = camera.with_values({"fx": 1.01 * camera.values()["fx"], "fy": 1.01 * camera.values()["fy"]})
    virtual = VirtualRig(Rig({"left": camera, "right": other}, poses), target, **options)
    return Sources(dict(virtual_views(virtual, config.data)), [], target, virtual.rig)
