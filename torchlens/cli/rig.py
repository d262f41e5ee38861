"""``torchlens rig``."""

from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from torchlens.calibration import rigs
from torchlens.cli import running, settings
from torchlens.cli.inputs import any_chessboard, is_table, rendering, virtual_options
from torchlens.cli.reading import load_camera, load_rig
from torchlens.cli.reporter import Reporter
from torchlens.data.observations import Observations
from torchlens.data.virtual_rig import VirtualRig
from torchlens.detection import Findings, find_files, in_step, is_video
from torchlens.errors import CalibrationError, counted, unknown
from torchlens.files import make_folder, natural_order, protect_inputs
from torchlens.formats.cameras import NoRig, save_calibration
from torchlens.formats.detections import load_observations, load_rig_observations, save_observations
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig

# The demo's second camera: a little turned, and this many target squares to the right of the first.
DEMO_TURN, DEMO_BASELINE = (0.01, 0.04, -0.02), 3.0


class Sources(NamedTuple):
    """For each camera, its detections or its photographs."""

    views: dict[str, Any]
    files: list[Path]
    target: Any
    truth: Rig | None = None


def run(paths: list[Path], config: DictConfig) -> float | None:
    with running.reporter_for(config) as reporter:
        return _calibrate(paths, config, reporter)


def _calibrate(paths: list[Path], config: DictConfig, reporter: Reporter) -> float | None:
    out, sources = Path(str(config.out)), _sources(paths, config)
    model, options, read = _choices(config, list(sources.views))
    rigs.choices_by_camera(list(sources.views), model, options)
    outputs = [out / name for name in ("rig.json", "report.html", "config.yaml")]
    has_photos = not all(isinstance(own, Observations) for own in sources.views.values())
    protect_inputs([*outputs, *([out / "detections.csv"] if has_photos else [])], [*sources.files, *read])

    workers = config.data.get("workers") and settings.number(config.data, "workers", int)
    albums = in_step({n: own for n, own in sources.views.items() if not isinstance(own, Observations)}, None, workers)
    instants, findings = rigs.matched(sources.views, albums, config.match), dict[str, Findings]()
    if albums:
        target, second_look = sources.target or any_chessboard(config), settings.number(config, "second_look", bool)
        findings = rigs.observe_rig(albums, instants, target, second_look, model, **options)
    views = sources.views | {name: own.observations() for name, own in findings.items()}
    make_folder(out)
    if findings and running.is_first_process():
        save_observations(
            {name: _by_instant(own, instants[name]) for name, own in views.items()}, out / "detections.csv"
        )
        for name, own in findings.items():
            print(f"{name}: {running.found(own, rendered=sources.truth is not None)}")

    fitted = running.fit(views, model, config, out, match=instants, **options)
    if fitted is None:
        return None
    result = fitted.result
    rigs.with_rig_photographs(result, findings)
    save_calibration(result, out / "rig.json")
    settings.record(config, out)
    print(result.summary(sources.truth))
    running.finish(result, config, out / "rig.json", reporter)
    return fitted.held_out


def _by_instant(observations: Observations, instants: Any) -> Observations:
    renamed = observations[:]
    renamed.names = [instants[name] for name in observations.names]
    return renamed


def _sources(paths: list[Path], config: DictConfig) -> Sources:
    paths = paths or [Path(str(each)) for each in settings.several(config.data.get("path")) if each]
    if "camera" in config.data:
        if paths:
            raise CalibrationError("data=virtual makes its own views. Drop it, or drop the paths.")
        return _demo(config)
    for path in paths:
        if not path.exists():
            raise CalibrationError(f"{path} does not exist.")
    target, size = settings.target(config), settings.plain(config.image_size)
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
    sources, files = dict[str, Any](), []
    for name, path in zip(_names(paths, config), paths):
        own = [path] if is_table(path) else find_files([path])
        own_size = size.get(name) if isinstance(size, dict) else size
        sources[name] = load_observations(path, own_size, target) if is_table(path) else own
        files += own
    return Sources(sources, files, target)


def _names(paths: list[Path], config: DictConfig) -> list[str]:
    """As given, or else the last part of each path that tells them apart."""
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


def _choices(config: DictConfig, cameras: list[str]) -> tuple[Any, dict[str, Any], list[Path]]:
    """The model, ``calibrate_rig``'s options, and the files that were read for them."""
    model, initial, read = settings.model(config), settings.plain(config.initial), []
    if config.models is not None:
        if not isinstance(own := settings.plain(config.models), dict):
            raise CalibrationError("models is by camera, as in models={left:fisheye}. For all of them, use model=.")
        model = dict.fromkeys(cameras, model) | {name: settings.named_model(entry) for name, entry in own.items()}
    if isinstance(initial, str):
        read, initial = [Path(initial)], _initial_from(Path(initial), cameras)
    elif isinstance(initial, dict):
        read = [Path(each) for each in initial.values() if isinstance(each, str)]
        initial = {name: load_camera(each) if isinstance(each, str) else each for name, each in initial.items()}
    options = {key: settings.plain(config[key]) for key in settings.SWITCHES if config[key] is not None}
    return model, options | {"initial": initial}, read


def _initial_from(path: Path, cameras: list[str]) -> Any:
    """A rig's cameras go by name, or else in order. One camera serves for all."""
    try:
        rig = load_rig(path)
    except NoRig:
        return load_camera(path)
    if len(rig) == len(cameras) and set(rig.names).isdisjoint(cameras):
        return dict(zip(cameras, rig))
    return rig.select(cameras) if set(cameras) <= set(rig.names) else rig


def _demo(config: DictConfig) -> Sources:
    camera, target, options = virtual_options(config)
    poses = Poses([DEMO_TURN], [[-DEMO_BASELINE * target.spacing, 0, 0]])
    other = camera.with_values({"fx": 1.01 * camera.values()["fx"], "fy": 1.01 * camera.values()["fy"]})
    virtual = VirtualRig(Rig({"left": camera, "right": other}, poses), target, **options)
    if settings.number(config.data, "render", bool):
        return Sources(dict(virtual.render(**rendering(config.data))), [], target, virtual.rig)
    return Sources(dict(virtual.observe(settings.number(config.data, "noise"))), [], target, virtual.rig)
