"""Calibrate a stereo pair, rectify it, and turn disparity into depth."""

import torch

import torchlens as tl

lens = tl.Camera.from_model("brown", (640, 480), fx=500, k1=-0.2, k2=0.05)
truth = tl.Rig({"left": lens, "right": lens}, tl.Poses([[0.0, 0.02, 0.0]], [[-0.12, 0.0, 0.0]]))

# These detections are simulated. For photographs, pass {"left": "left/", "right": "right/"} and target=.
views = tl.VirtualRig(truth, views=25).observe(noise=0.1)
result = tl.calibrate_rig(views, model="brown", unit="m")
print(result.summary())

# A stereo matcher would find these pairs of pixels in the images that rectify(left, right) returns.
points = torch.tensor([[0.1, 0.0, 1.0], [-0.3, 0.2, 2.0], [0.5, -0.4, 4.0]], dtype=torch.float64)
pixels, _ = truth.project(points)

rectify = tl.nn.Rectify(result.rig)
(left, right), _ = rectify.points(pixels)
depths, valid = rectify.depth((left - right)[:, 0])
for depth, point in zip(depths[valid].tolist(), points[valid].tolist()):
    print(f"The depth is {depth:.2f} m in the rectified camera. The point is {point[2]:.2f} m ahead of the left one.")
