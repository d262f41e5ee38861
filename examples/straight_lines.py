"""Measure a lens from the straight edges in photographs of a room, with no target."""

import torchlens as tl

# These photographs are rendered. For your own, pass the name of their folder or of a video instead.
truth = tl.Camera.from_model("fisheye", (640, 480), fx=260, k1=0.02)
photographs = tl.VirtualCamera(truth, views=3).render_room(samples=5)

result = tl.calibrate_lines(photographs)
print(result.summary())
print(f"The true error is {result.error_against(truth):.2f} px.")

tl.save_camera(result.camera, "camera.json")
tl.report.write_report(result, "report.html")
