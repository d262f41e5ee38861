"""Study how the number of views and their tilt decide the error of the focal length."""

import torchlens as tl

truth = tl.Camera.from_model("brown", (1280, 960), fx=1000, k1=-0.2, k2=0.05)
study = tl.analysis.study(truth, "brown", noise=0.3, views=[4, 8, 16], tilt=[15, 40], trials=30)
print(study)

tl.report.save_figure(tl.report.plot_study(study, against="views"), "study.png")
print("Wrote study.png")
