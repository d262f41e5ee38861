import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, random_camera

# Tracing takes seconds, and each of these runs the same code as a model that is left, with other terms.
LIKE_ANOTHER = {"radial", "ma2", "ma3", "ma4", "ma5", "ma7", "ma8", "ma9", "opencv8", "opencv12"}
LIKE_ANOTHER |= {"orthogonal_odd", "thin_prism_fisheye", "unified"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name not in LIKE_ANOTHER])
def test_compiles_as_one_graph(name):
    if name == "forward_only" and torch.__version__ < "2.7":
        pytest.skip("torch 2.6 cannot compile torch.func inside a loop")
    torch._dynamo.reset()
    camera = random_camera(name, strength=4)
    pixels = camera.pixel_grid(5, 3)

    def round_trip(pixels):
        rays, valid = camera.unproject(pixels)
        return rays, valid, camera.project(rays)[0]

    torch.testing.assert_close(torch.compile(round_trip, fullgraph=True, backend="eager")(pixels), round_trip(pixels))


def test_the_graph_has_no_loop_and_no_scan():
    """A loop that waits for the device cannot be captured, so mode="reduce-overhead" would fail on it."""
    torch._dynamo.reset()
    camera, graphs = random_camera("brown"), []
    compiled = torch.compile(
        lambda pixels: camera.project(camera.unproject(pixels)[0]),
        fullgraph=True,
        backend=lambda graph, _: graphs.append(graph.code) or graph,
    )
    assert compiled(camera.pixel_grid(5, 3))[1].all()
    assert [word in graphs[0] for word in ("torchlens.inverse", "while_loop", "atan2")] == [True, False, False]


def test_two_classes_of_one_name_keep_their_own_inverses():
    def lens(power):
        class Own(tl.models.Distortion):
            def forward(self, xy):
                return xy + self.coefficients[0] * xy**power

        return Own([0.1])

    torch._dynamo.reset()
    points, lenses = torch.tensor([[0.5, 0.3]]), [lens(2), lens(3)]
    compiled = [torch.compile(each.inverse, fullgraph=True, backend="eager") for each in lenses]
    for n in (0, 1, 0):
        torch.testing.assert_close(compiled[n](points), lenses[n].inverse(points))
