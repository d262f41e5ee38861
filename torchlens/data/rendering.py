"""Photographs of a printed target, by tracing several rays through every pixel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlens.data.targets import Target
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.pupil import Pupil

INK, PAPER, BACKGROUND = 25.0, 230.0, 120.0
# A multiple of 4, so that the edges of squares fall exactly between texels.
TEXELS_PER_SPACING = 192
Shape = Callable[[Tensor], Tensor]
_GOLDEN = (math.sqrt(5) - 1) / 2


def _coverage(start: float, length: float) -> tuple[slice, Tensor]:
    """The texels that a stretch touches, and how much of each it covers, so that an edge may fall inside one."""
    start, end = round(start, 3), round(start + length, 3)
    edges = torch.arange(math.floor(start), math.ceil(end) + 1, dtype=torch.float64).clamp(start, end)
    return slice(math.floor(start), math.ceil(end)), edges.diff().float()


def _texture(target: Target) -> tuple[Tensor, Tensor]:
    """The printed sheet inside a border of background, and the matrix from (x, y, 1) to its texels."""
    art = target.artwork()
    left, top, width, height = art.paper
    density = max(min(TEXELS_PER_SPACING, 8000 // max(target.cols, target.rows) // 4 * 4), 8) / target.spacing
    sheet = torch.full((round(height * density), round(width * density)), PAPER)

    def span(start: float, length: float) -> slice:
        return slice(round(start * density), round((start + length) * density))

    for x, y, across, down in art.rectangles:
        (rows, tall) = _coverage((y - top) * density, down * density)
        (cols, wide) = _coverage((x - left) * density, across * density)
        sheet[rows, cols] -= (PAPER - INK) * torch.outer(tall, wide)
    for x, y, radius in art.discs:
        rows, cols = span(y - top - radius, 2 * radius), span(x - left - radius, 2 * radius)
        dy, dx = ((torch.arange(s.start, s.stop) + 0.5) / density + o for s, o in ((rows, top - y), (cols, left - x)))
        sheet[rows, cols][torch.hypot(dy[:, None], dx) < radius] = INK
    to_texels = [[density, 0, 1 - left * density], [0, density, 1 - top * density], [0, 0, 1]]
    return torch.nn.functional.pad(sheet, (1, 1, 1, 1), value=BACKGROUND), torch.tensor(to_texels, dtype=torch.float64)


def _window(camera: Camera, pose: Tensor, paper: tuple[float, ...], margin: int) -> tuple[slice, slice]:
    """The rows and columns that the sheet can touch."""
    left, top, width, height = paper
    x, y = torch.cartesian_prod(*[torch.linspace(0, 1, 33, dtype=torch.float64)] * 2).T
    pixels, valid = camera.project(torch.stack([left + x * width, top + y * height, x * 0 + 1], -1) @ pose.T)
    if not valid.all():
        return slice(None), slice(None)
    low = (pixels.amin(0) - margin).clamp(0, 1e9).long().tolist()
    high = (pixels.amax(0) + margin + 1).clamp(0, 1e9).long().tolist()
    return slice(low[1], high[1]), slice(low[0], high[0])


def _hits(rays: Tensor, pose: Tensor, paper: tuple[float, ...], pupil: Pupil | None, shape: Shape | None) -> Tensor:
    """Intersect rays with the target, as (x, y, 1) in its nominal geometry. A point behind the camera is negated."""
    rays = rays.double()
    rotation = pose[..., :3, :3]  # There may be a pose for each row.
    origins, directions = -pose[..., None, :3, 3] @ rotation, rays @ rotation
    if pupil is not None:
        origins = origins + pupil.along(rays)[..., None] * rotation[..., 2:, :]
    low = rays.new_tensor([*paper[:2], 0])
    bulge = torch.zeros_like(rays)
    high = low + rays.new_tensor([*paper[2:], 0])
    for _ in range(1 if shape is None else 4):
        length = (bulge - origins)[..., 2:] / directions[..., 2:]
        drawn = origins + length * directions - bulge
        if shape is not None:
            on_paper = drawn.nan_to_num().clamp(low, high)
            bulge = shape(on_paper) - on_paper
    return torch.nn.functional.pad(drawn[..., :2], (0, 1), value=1.0) * length.sign()


def _texels(texture: Tensor, x: Tensor, y: Tensor, w: Tensor) -> Tensor:
    """Sample the texture at homogeneous positions, which are overwritten. Points behind the camera get the border."""
    height, width = texture.shape
    col, row = (part.div_(w).nan_to_num_().clamp_(0, side - 1).int() for part, side in ((x, width), (y, height)))
    index = col.add_(row, alpha=width).mul_(w > 0)
    return texture.flatten().index_select(0, index.flatten()).view(index.shape)


def sample_offsets(samples: int) -> Tensor:
    """Return positions within a pixel. A Fibonacci lattice has a distinct one on each axis for every sample."""
    order = torch.arange(samples)
    return torch.stack([order, (order * _GOLDEN % 1).argsort().argsort()], -1).add(0.5) / samples - 0.5


@torch.no_grad()
def photograph(
    camera: Camera, poses: Poses, target: Target, samples: int, pupil: Pupil | None, shape: Shape | None
) -> list[Tensor]:
    """Render one sharp ``(H, W)`` image of the irradiance for each pose, from 0 to 255."""
    texture, to_texels = _texture(target)
    planes = poses.matrices[:, :3][..., [0, 1, 3]]
    homographies = (to_texels @ torch.linalg.inv(planes)).float()
    paper = target.artwork().paper
    ideal = pupil is None and shape is None
    windows = [_window(camera, plane, paper, 4 if ideal else max(camera.image_size) // 20) for plane in planes]
    fast = camera.with_values({}).float()
    grid = fast.pixel_grid()
    images = [torch.full(grid.shape[:2], BACKGROUND) for _ in planes]
    offsets = sample_offsets(samples)
    shares = (texture - BACKGROUND) / samples
    for offset in offsets:
        rays, valid = fast.unproject(grid + offset)
        rays = rays * valid[..., None]
        by_axis = rays.permute(2, 0, 1).contiguous()  # Whole rows of one coordinate are several times quicker.
        for image, pose, homography, window in zip(images, poses.matrices, homographies, windows):
            if ideal:
                hits = torch.tensordot(homography, by_axis[:, window[0], window[1]], 1)
            else:
                hits = (
                    _hits(rays[window], pose, paper, pupil, shape) @ to_texels.T * valid[window][..., None]
                ).permute(2, 0, 1)
            image[window].add_(_texels(shares, *hits))
    lit = fast.unproject(grid)[1]
    return [image.mul_(lit) for image in images]


def exposure_moments(samples: int) -> Tensor:
    """Return each sample's moment in the exposure, from -0.5 to 0.5. They are unrelated to its place in the pixel."""
    return (torch.arange(samples, dtype=torch.float64) * math.sqrt(2) % 1).argsort().argsort().add(0.5) / samples - 0.5


class MovingScene:
    """Renders a target that has a pose for each sample and for each row of the image."""

    def __init__(self, target: Target, samples: int, pupil: Pupil | None) -> None:
        texture, self._to_texels = _texture(target)
        self._shares = (texture - BACKGROUND) / samples
        self._offsets = sample_offsets(samples)
        self._paper = target.artwork().paper
        self._pupil = pupil
        self._camera: Camera | None = None

    def _trace(self, camera: Camera) -> None:
        if camera is not self._camera:
            self._camera = camera
            fast = camera.with_values({}).float()
            rays, valid = fast.unproject(fast.pixel_grid() + self._offsets[:, None, None])
            self._rays = (rays * valid[..., None]).mT.contiguous()  # (S, H, 3, W)
            self._lit = valid.all(0)

    @torch.no_grad()
    def photograph(self, camera: Camera, poses: Tensor, shape: Shape | None) -> Tensor:
        """Return the irradiance ``(H, W)``, from the poses ``(S, H, 4, 4)``."""
        self._trace(camera)
        planes = poses[..., :3, [0, 1, 3]]
        homographies = (self._to_texels @ torch.linalg.inv(planes)).float()
        middle = planes[len(planes) // 2, planes.shape[1] // 2]
        rows, columns = _window(camera, middle, self._paper, max(camera.image_size) // 12)
        image = torch.full(self._lit.shape, BACKGROUND)
        for rays, pose, homography in zip(self._rays[:, rows, :, columns], poses[:, rows], homographies[:, rows]):
            if self._pupil is None and shape is None:
                hits = homography @ rays
            else:
                hits = self._to_texels @ _hits(rays.mT, pose, self._paper, self._pupil, shape).mT
            image[rows, columns].add_(_texels(self._shares, *hits.unbind(1)))
        return image.mul_(self._lit)
