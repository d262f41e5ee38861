"""Write a distortion model of your own. Its inverse, its masks and its calibration follow from ``forward``."""

import torch

import torchlens as tl


class Bulge(tl.models.Distortion):
    """A radial distortion that levels off towards the image's border."""

    def __init__(self) -> None:
        super().__init__([0.0], names=["k"])

    def forward(self, xy: torch.Tensor) -> torch.Tensor:
        return xy * (1 + self.coefficients[0] * torch.tanh(xy.square().sum(-1, keepdim=True)))


truth = tl.Camera.from_model(Bulge(), (640, 480), fx=450, k=-0.15)
result = tl.calibrate(tl.VirtualCamera(truth, views=15).observe(noise=0.1), model=Bulge())
print(result.summary(truth))

pixels = result.camera.pixel_grid(9, 7)
rays, valid = result.camera.unproject(pixels)
round_trip = (result.camera.project(rays)[0] - pixels)[valid].abs().max()
print(f"The inverse is exact to {round_trip:.0e} px.")
