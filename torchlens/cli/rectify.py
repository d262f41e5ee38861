"""``torchlens undistort``, when it is given a rig."""

import sys
from pathlib import Path

import torch
from omegaconf import DictConfig

from torchlens.cli import settings
from torchlens.cli.warping import amount, for_size, output_names, require_no_failures, warp_files
from torchlens.detection import CameraImages, find_files, find_layout, frame_count, is_video
from torchlens.errors import CalibrationError, counted
from torchlens.files import protect_inputs, write_whole
from torchlens.formats.cameras import rig_files, save_rig, stored_time_offsets
from torchlens.formats.values import listing
from torchlens.geometry.rig import Rig
from torchlens.nn import Rectify, Warp


def _pair(rig: Rig, paths: list[Path], config: DictConfig) -> dict[str, CameraImages]:
    """Return the images of two cameras: as the settings name them, as the paths are named, or in the rig's order."""
    sources = paths[1:]
    advice = (
        f"{paths[0]} is a rig of {', '.join(rig.names)}. To rectify a pair, give a folder, a photograph or a video "
        "for each of the two, or one folder that holds both. To undistort one camera's photographs, add "
        f"camera={rig.names[0]}."
    )
    if len(sources) == 2 and config.get("split") is None:
        images = [CameraImages(tuple(find_files([source]))) for source in sources]
        folders = [path.absolute().name if path.is_dir() else path.absolute().parent.name for path in sources]
        namings = [folders, [path.stem for path in sources]]
    else:
        try:
            cameras = find_layout(sources, config.get("split")).cameras
        except CalibrationError as error:
            raise CalibrationError(str(error) if config.get("split") else advice) from error
        images, namings = [CameraImages.of(each) for each in cameras.values()], [list(cameras)]
    if len(images) != 2:
        raise CalibrationError(advice)
    if config.camera is not None:
        names = settings.rig_cameras(rig, config)
        if len(set(names)) != 2:
            raise CalibrationError(f"To rectify, camera names two different cameras of {', '.join(rig.names)}.")
        return dict(zip(names, images))
    names = next((each for each in namings if len(set(each) & set(rig.names)) == 2), rig.names)
    if len(names) != 2:
        raise CalibrationError(f"Say which two of {', '.join(rig.names)} took them, as in camera=[a,b].")
    # The rig's first camera stays the first, whichever path came first.
    return dict(sorted(zip(names, images), key=lambda each: rig.index(each[0])))


def _common_spans(files: list[list[Path]], offsets: list[float]) -> list[range | None]:
    """Return the frames of two videos that were taken together, by the rig's time offsets. None is all frames."""
    lag = round(offsets[1] - offsets[0])
    if lag == 0 or not all(len(own) == 1 and is_video(own[0]) for own in files):
        return [None, None]
    starts = max(lag, 0), max(-lag, 0)
    length = min((frame_count(own[0]) or sys.maxsize) - start for own, start in zip(files, starts))
    print(
        f"The rig's videos were {counted(abs(lag), 'frame')} out of step, so only their common frames are written. If "
        "these are other recordings, add synchronise=false."
    )
    return [range(start, start + length) for start in starts]


@torch.no_grad()
def run(rig: Rig, paths: list[Path], config: DictConfig) -> None:
    out = Path(str(config.out))
    scale = settings.number(config, "scale", bool)
    pair = _pair(rig, paths, config)
    names = list(pair)
    layer = Rectify(rig, names, config.output, align=config.align, mode=config.interpolation)
    folders = [out / name for name in (names if all(map(str.isidentifier, names)) else ("left", "right"))]
    files = [own.files for own in pair.values()]
    outputs = [folder / name for folder, own in zip(folders, pair.values()) for name in output_names(own)]
    protect_inputs([out / "rig.json", out / "Q.txt", *outputs], [*rig_files(paths[0]), *files[0], *files[1]])

    failures = []
    offsets = stored_time_offsets(paths[0]) if config.get("synchronise", True) else {}
    spans = _common_spans(files, [offsets.get(name, 0.0) for name in names])
    for name, folder, target, turn, span in zip(names, folders, layer.targets, layer.rotations, spans):

        def warp(size: tuple[int, int], file: Path) -> Warp:
            return Warp(for_size(rig[name], size, file, scale), target, turn, mode=config.interpolation)  # noqa: B023

        failures += warp_files(pair[name], folder, rig[name].image_size, warp, span)
    if len(failures) < len(outputs):
        save_rig(layer.rectified, out / "rig.json")
        write_whole(
            out / "Q.txt", "".join(listing(row).strip("[]").replace(",", "") + "\n" for row in layer.Q.tolist())
        )
        print(f"Each point is now in the same {'column' if layer.vertical else 'row'} of {names[0]} and {names[1]}.")
        print(f"Wrote {amount(outputs, len(failures))}, the rectified rig.json and Q.txt to {out}")
    require_no_failures(failures, outputs)
