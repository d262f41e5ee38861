"""``torchlens undistort``."""

from pathlib import Path

import torch
from omegaconf import DictConfig

from torchlens.cli import rectify, settings
from torchlens.cli.warping import amount, for_size, output_name, require_no_failures, warp_files
from torchlens.detection import CameraImages, find_files
from torchlens.files import protect_inputs
from torchlens.formats.cameras import save_camera
from torchlens.nn.warps import Undistort


@torch.no_grad()
def run(paths: list[Path], config: DictConfig) -> None:
    if (rig := settings.rig_for_images(paths[0], config)) is not None:
        return rectify.run(rig, paths, config)
    camera = settings.camera(paths[0], config)
    files = find_files(paths[1:])
    out = Path(str(config.out))
    scale = settings.number(config, "scale", bool)
    Undistort(camera, config.output, mode=config.interpolation)  # A bad setting should fail once, not per image.
    protect_inputs([out / "camera.json", *(out / output_name(file) for file in files)], [paths[0], *files])

    def undistort(size: tuple[int, int], file: Path) -> Undistort:
        layer = Undistort(for_size(camera, size, file, scale), config.output, mode=config.interpolation)
        is_usual = size == camera.image_size or len(files) == 1
        path = out / ("camera.json" if is_usual else "camera_{}x{}.json".format(*size))
        protect_inputs([path], paths)
        save_camera(layer.target, path)
        return layer

    failures = warp_files(CameraImages(tuple(files)), out, camera.image_size, undistort)
    if len(failures) < len(files):
        print(f"Wrote {amount(files, len(failures))} and the new camera to {out}")
    return require_no_failures(failures, files)
