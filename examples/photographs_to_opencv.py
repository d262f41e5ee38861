"""Calibrate from photographs of a chessboard, and get OpenCV's camera matrix and distortion coefficients."""

import torchlens as tl

board = tl.targets.Chessboard(cols=9, rows=6, spacing=0.025)

# These photographs are rendered. For your own, pass the name of their folder instead.
truth = tl.Camera.from_model("brown", (640, 480), fx=520, k1=-0.25, k2=0.08)
photographs = tl.VirtualCamera(truth, board, views=10).render(samples=5)

result = tl.calibrate_photos(photographs, board)
print(result.summary())

# The selected model may be one that OpenCV lacks. The conversion then fits the nearest one, and states its error.
converted = tl.convert_camera(result.camera, "opencv")
camera_matrix, dist_coeffs = converted.camera.to_opencv()
print(converted, camera_matrix, dist_coeffs, sep="\n")
tl.save_camera(converted.camera, "camera.yml")
