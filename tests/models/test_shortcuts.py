"""The proof that a Brown lens does not fold, against its Jacobian on a dense grid."""

import pytest
import torch

import torchlens as tl


@pytest.mark.parametrize("name", ["brown", "opencv8", "opencv12"])
def test_a_proof_is_never_wrong_and_is_usually_found(name):
    lens, proven, clear = tl.models.create(name), 0, 0
    radius, angle = torch.cartesian_prod(torch.linspace(0, 1, 200), torch.arange(24) * torch.pi / 12).double().T
    for _ in range(300):
        sizes = torch.tensor([0.4 if each[0] == "k" else 0.02 for each in lens.names]) * torch.rand(())
        k, reach = (torch.randn(len(sizes)) * sizes).double()[:, None, None], 1.5 * torch.rand(())
        x, y = (reach * radius * angle.cos())[None], (reach * radius * angle.sin())[None]
        linear = lens.linearize(x, y, k)
        unfolded = bool((linear.orientation(linear.determinant()) > 0).all())
        proof = lens.unfolded(x, y, k)
        assert unfolded or not proof
        assert lens.unfolded(x.expand(2, -1), y.expand(2, -1), k.expand(-1, 2, 1)).tolist() == [proof] * 2
        proven, clear = proven + proof, clear + unfolded
    assert 0.9 * clear < proven <= clear < 285


@pytest.mark.parametrize("model", ["brown", "opencv8", "opencv12"])
def test_a_batch_that_folds_has_the_masks_of_its_lenses_alone(model):
    """A batch with few points avoids most scans, and one lens is scanned."""
    camera = tl.Camera.from_model(model, (640, 480), fx=300)
    names = camera.distortion.names
    cameras = camera.with_values({name: torch.randn(40) * (0.25 if name[0] == "k" else 0.01) for name in names})
    points = torch.nn.functional.pad(3 * torch.rand(40, 200, 2) - 1.5, (0, 1), value=1.0).double()
    for method, given in ((tl.Camera.project, points), (tl.Camera.unproject, 200 * points[..., :2] + 280)):
        values, valid = method(cameras, given)
        alone = [torch.stack(each) for each in zip(*(method(cameras[n], given[n]) for n in range(40)))]
        assert 0.3 < valid.double().mean() < 0.95
        torch.testing.assert_close([values, valid], alone)
