"""Any camera in Múgica's basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchlens.analysis.approximation import approximate
from torchlens.analysis.difference import Difference
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import Model, ProjectionName
from torchlens.models.orthogonal import Orthogonal
from torchlens.models.orthogonal_basis import Basis
from torchlens.models.orthogonal_terms import STAGES
from torchlens.numerics.devices import follows_its_inputs

ALL_TERMS = tuple(term for stage in STAGES for term in stage)


@dataclass(frozen=True)
class Decomposition:
    """``terms`` are in pixels at the corner, and ``shares`` are their RMS over the image.

    ``difference`` holds the rotation, and what the terms leave unexplained.
    """

    camera: Camera
    terms: dict[str, float]
    shares: dict[str, float]
    difference: Difference


@follows_its_inputs
def decompose(
    camera: Camera,
    basis: Basis = "odd",
    terms: Sequence[str] = ALL_TERMS,
    *,
    projection: ProjectionName | None = None,
    printed: bool = False,
) -> Decomposition:
    """An equivalent orthogonal camera, with the focal length, principal point and rotation that leave
    the least distortion: they take up the four terms that the basis omits.

    The projection is the camera's own if it has no coefficients, and otherwise stereographic.

    Args:
        camera: Any single camera.
        basis: ``"odd"`` or ``"complete"``.
        terms: The names of the orthogonal terms to fit.
        projection: The projection of the new camera.
        printed: Use the paper's rounded polynomials instead of derived ones.
    """
    own: Any = "stereographic" if camera.projection.names else camera.projection.kind
    model = Model(f"orthogonal_{basis}", projection or own, terms=list(terms), printed=printed)
    fitted, _, difference = approximate(camera, model, rotate=True, skew=True)
    lens = fitted.distortion
    assert isinstance(lens, Orthogonal)
    assert difference is not None
    return Decomposition(fitted, dict(zip(lens.names, lens.coefficients.tolist())), lens.rms_shares(), difference)
