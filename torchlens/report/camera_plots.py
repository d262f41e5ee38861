"""Plots of a camera's distortion."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlens.analysis.difference import Difference
from torchlens.calibration import Comparison
from torchlens.errors import require_type
from torchlens.geometry.camera import Camera
from torchlens.geometry.framing import same_matrix
from torchlens.nn.warps import Undistort
from torchlens.report.figures import array, arrows, as_image, heat_map, round_number, single

PREVIEW_SIDE = 900
_DASHES = ("-", "--", "-.", ":")


@torch.no_grad()
def plot_distortion(camera: Camera) -> Figure:
    """Return a map of how far the distortion moves each pixel from where the projection alone would put it.

    Args:
        camera: A single camera.
    """
    require_type("camera", camera, Camera)
    ideal = Camera(camera.matrix, camera.image_size, None, camera.projection)
    kind = camera.projection.kind
    if camera.projection.names:  # Such a projection is itself most of the lens.
        ideal = Camera.from_opencv(same_matrix(camera), None, camera.image_size, fisheye=True)
        kind = "equidistant"
    figure, axes = single("")
    fields = []
    for grid in ((96, 72), (19, 13)):
        pixels = camera.pixel_grid(*grid)
        rays, has_ray = camera.unproject(pixels)
        undistorted, seen = ideal.project(rays)
        fields.append((pixels, pixels - undistorted, has_ray & seen))
    (pixels, shift, valid), coarse = fields
    heat_map(figure, axes, pixels, shift.norm(dim=-1), valid, "displacement (px)", log=False)
    spots, vectors = (array(values[coarse[2]]) for values in coarse[:2])
    largest = float(np.percentile(np.hypot(*vectors.T), 95)) if len(spots) else 0.0
    title = f"Distortion from the {kind} projection"
    if largest > 1e-6:
        gain = round_number(camera.image_size[0] / 15 / largest)
        arrows(axes, spots, vectors, gain, color="white", edgecolor="black", linewidth=0.3, pivot="middle")
        title += f", arrows x{gain:g}"
    axes.set_title(title, fontsize=11)
    as_image(axes, camera.image_size)
    return figure


def plot_difference(difference: Difference) -> Figure:
    """Return a map of the difference between two cameras, in pixels.

    Args:
        difference: The result of ``tl.analysis.diff``.
    """
    require_type("difference", difference, Difference)
    figure, axes = single(f"Difference: worst {difference.worst:.3g} px, mean {difference.mean:.3g} px")
    heat_map(figure, axes, difference.pixels, difference.offsets.norm(dim=-1), difference.valid, "difference (px)")
    width, height = (round(value) + 1 for value in difference.pixels[-1, -1].tolist())
    as_image(axes, (width, height))
    return figure


@torch.no_grad()
def plot_curves(cameras: Comparison | Mapping[str, Camera]) -> Figure:
    """Return a plot of each lens's f(r) = r_d / r, averaged over all directions, out to the image's corner.

    Args:
        cameras: The result of ``tl.compare``, or cameras by name.
    """
    require_type("cameras", cameras, Comparison, Mapping)
    if isinstance(cameras, Comparison):
        cameras = {row.model: row.result.camera for row in cameras.rows if row.result}
    figure, axes = single("Radial distortion")
    mixed = len({camera.projection.kind for camera in cameras.values()}) > 1
    for number, (name, camera) in enumerate(cameras.items()):
        rays, valid = camera.unproject(camera.pixel_grid(17, 13))
        reach = float(camera.projection(rays)[0][valid].norm(dim=-1).max())
        r = torch.linspace(reach / 200, reach, 200).to(rays)
        turn = torch.arange(16).to(rays) * (torch.pi / 8)
        outward = torch.stack([turn.cos(), turn.sin()], -1)
        distorted, valid = camera.distortion.distort(r[:, None, None] * outward)
        factor = torch.where(valid.all(1), (distorted * outward).sum(-1).mean(1) / r, torch.nan)
        label = f"{name} ({camera.projection.kind})" if mixed else name
        axes.plot(array(r), array(factor), _DASHES[number % 4], label=label.replace("$", r"\$"))
    axes.set(xlabel="r (focal lengths)", ylabel="f(r)")
    if cameras:
        axes.legend(frameon=False, fontsize=8, ncols=1 + (len(cameras) > 6))
    return figure


def preview(image: np.ndarray, size: Sequence[int]) -> Tensor:
    """A photograph of a camera of that size as ``(1, C, H, W)``, from 0 to 1 and small enough to show."""
    values = torch.from_numpy(np.atleast_3d(image)[..., :3].astype(np.float32)).permute(2, 0, 1)[None]
    values = values / (255 if image.dtype == np.uint8 else max(float(values.max()), 1e-12))
    width, height = (max(round(side * min(1.0, PREVIEW_SIDE / max(size))), 2) for side in size)
    return torch.nn.functional.interpolate(values, (height, width), mode="bilinear", antialias=True)


@torch.no_grad()
def plot_before_after(camera: Camera, image: np.ndarray) -> Figure:
    """Return a figure of a photograph as it was taken, and undistorted with all of its pixels kept.

    Args:
        camera: A single camera.
        image: A photograph by that camera, grey ``(H, W)`` or RGB ``(H, W, 3)``.
    """
    require_type("camera", camera, Camera)
    before = preview(image, camera.image_size)
    height, width = before.shape[-2:]
    after = Undistort(camera.resize((width, height)), "keep_all")(before.to(camera.focal.device))[0]
    figure = Figure(figsize=(11, min(5.5 * height / width, 7) + 0.4), layout="constrained")
    for axes, title, shown in zip(figure.subplots(1, 2), ("As taken", "Undistorted"), (before, after)):
        axes.imshow(array(shown[0].expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1)))
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    return figure
