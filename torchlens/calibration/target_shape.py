"""Board deformation: how a real target differs from its nominal geometry, because it bends and printers stretch it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlens.numerics.devices import upload
from torchlens.solver import PLANAR_THICKNESS, Deformation, Layout, PointOffsets, Stage, Views, find_points

# The total degree of the polynomial that bends a planar target out of its plane.
DEGREE = 4
_BENDS = [(i, n - i) for n in range(2, DEGREE + 1) for i in range(n + 1)]
_STRAINS = {
    "stretch": ((1, 0, 0), (0, -1, 0), (0, 0, 0)),
    "shear": ((0, 1, 0), (1, 0, 0), (0, 0, 0)),
    "stretch_z": ((-0.5, 0, 0), (0, -0.5, 0), (0, 0, 1)),
    "shear_xz": ((0, 0, 1), (0, 0, 0), (1, 0, 0)),
    "shear_yz": ((0, 0, 0), (0, 0, 1), (0, 1, 0)),
}


def _legendre(x: Tensor) -> list[Tensor]:
    """Return the Legendre polynomials up to DEGREE. torch's own have no gradient."""
    terms = [torch.ones_like(x), x]
    for n in range(1, DEGREE):
        terms.append(((2 * n + 1) * x * terms[n] - n * terms[n - 1]) / (n + 1))
    return terms


@dataclass(frozen=True)
class TargetShape:
    """The board deformation: a smooth displacement of the target's points, with no part that a pose could absorb.

    Calling it with nominal points ``(..., 3)`` gives their true positions. A planar target gets a stretch, a shear, and
    bends that are products of Legendre polynomials. A 3-D target gets the five strains that preserve its volume.

    Attributes:
        origin: The centre of the target, ``(3,)``, in its own coordinates and unit.
        axes: The deformation's axes, as the columns of a matrix ``(3, 3)``.
        half_size: Half of the target's extent along those axes, ``(3,)``.
        names: The names of the W terms.
        coefficients: Their values, ``(W,)``. A bend is in the target's unit.
        nodes: With ``target_warp="points"``, the nominal points ``(K, 3)``.
        offsets: The further displacement of each of those points, ``(K, 3)``.
        offsets_std: The standard deviations of the offsets.
    """

    origin: Tensor
    axes: Tensor
    half_size: Tensor
    names: tuple[str, ...]
    coefficients: Tensor
    nodes: Tensor | None = None
    offsets: Tensor | None = None
    offsets_std: Tensor | None = None

    @classmethod
    def from_views(cls, views: Views) -> "TargetShape":
        """Return the deformation model that suits the points of these views, with all coefficients zero."""
        points = (views.points[0] + views.centroid[0, ..., None]).mT[views.weight[0] > 0]
        variances, axes = torch.linalg.eigh(points.T.cov())
        planar = bool(variances[0] < PLANAR_THICKNESS**2 * variances[2])
        aligned = not planar or axes[2, 0].abs() > 1 - 1e-9
        axes = torch.eye(3).to(points) if aligned else axes.flip(-1)
        low, high = (points @ axes).aminmax(dim=0)
        names = ["stretch", "shear", *(f"bend{i}{j}" for i, j in _BENDS)] if planar else list(_STRAINS)
        # A grid of n points a side cannot show a bend of degree n.
        grid_size = [len(((points @ axes)[:, a] / (high - low).max()).round(decimals=3).unique()) for a in range(2)]
        names = [n for n in names if not n.startswith("bend") or all(int(n[4 + a]) < grid_size[a] for a in range(2))]
        names = [f"target_{name}" for name in names]
        return cls(axes @ (low + high) / 2, axes, (high - low) / 2, tuple(names), points.new_zeros(len(names)))

    def basis(self, points: Tensor) -> Tensor:
        """Return the displacement ``(..., W, 3)`` that each of the W terms gives to points ``(..., 3)``."""
        origin, axes, half_size = (part.to(points.device) for part in (self.origin, self.axes, self.half_size))
        local = (points - origin) @ axes
        along_x, along_y = (_legendre(local[..., n] / half_size[n]) for n in range(2))
        fields = []
        for name in (name.removeprefix("target_") for name in self.names):
            if name in _STRAINS:
                fields.append(local @ upload(_STRAINS[name], local))
            else:
                height = along_x[int(name[-2])] * along_y[int(name[-1])]
                fields.append(torch.nn.functional.pad(height[..., None], (2, 0)))
        return torch.stack(fields, -2) @ axes.T

    def stages(self) -> list[Stage]:
        smooth = Deformation(self.names, self.basis)
        return [smooth] if self.nodes is None else [PointOffsets(self.nodes), smooth]

    def values(self) -> dict[str, float]:
        """Return the coefficients and offsets by the parameter names of ``stages``."""
        values = dict(zip(self.names, self.coefficients.tolist()))
        if self.offsets is not None:
            values |= zip(self.stages()[0].names, self.offsets.flatten().tolist())
        return values

    def at(self, layout: Layout, shared: Tensor) -> "TargetShape":
        """Return the deformation with the shared parameters ``(P,)`` of a fit, and their graph."""
        offsets = None if self.nodes is None else layout.local(shared).view(-1, 3)
        return replace(self, coefficients=layout.take(shared, *self.names), offsets=offsets)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the true positions of nominal points ``(..., 3)``."""
        moved = points + self.coefficients @ self.basis(points)
        if self.nodes is None or self.offsets is None:
            return moved
        index, known = find_points(self.nodes, points)
        return moved + self.offsets[index] * known[..., None]
