"""Any camera in Múgica's basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchlens.analysis.approximation import approximate
from torchlens.analysis.difference import Difference
from torchlens.errors import require_type
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import Model, ProjectionName
from torchlens.models.orthogonal import Orthogonal
from torchlens.models.orthogonal_basis import Basis
from torchlens.models.orthogonal_terms import STAGES
from torchlens.numerics.devices import follows_its_inputs

ALL_TERMS = tuple(term for stage in STAGES for term in stage)


@dataclass(frozen=True)
class Decomposition:
    """A camera in the terms of the orthogonal basis.

    Attributes:
        camera: The equivalent orthogonal camera.
        terms: Each term's displacement at the image's corner, in pixels.
        shares: Each term's RMS displacement over the image, in pixels.
        difference: The rotation between the two cameras, and the error that the terms leave.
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
    """Express any camera in the terms of Múgica's orthogonal basis.

    The focal length, the principal point and a rotation absorb the four terms that the basis omits.

    Args:
        camera: Any single camera.
        basis: ``"odd"`` or ``"complete"``.
        terms: The names of the orthogonal terms to fit.
        projection: The projection of the new camera. By default it is the camera's own if that has no coefficients, and
            otherwise stereographic.
        printed: Use the paper's rounded polynomials instead of derived ones.

    Returns:
        The orthogonal camera, and the size of each of its terms.
    """
    require_type("camera", camera, Camera)
    own: Any = "stereographic" if camera.projection.names else camera.projection.kind
    model = Model(f"orthogonal_{basis}", projection or own, terms=list(terms), printed=printed)
    fitted, _, difference = approximate(camera, model, rotate=True, skew=True)
    lens = fitted.distortion
    assert isinstance(lens, Orthogonal)
    assert difference is not None
    return Decomposition(fitted, dict(zip(lens.names, lens.coefficients.tolist())), lens.rms_shares(), difference)
