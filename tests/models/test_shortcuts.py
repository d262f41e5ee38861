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
