defaults:
  - _runtime
  - model: auto
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${now:%Y-%m-%d_%H-%M-%S}  # the folder for results
focal: null       # the focal length in pixels; null takes it from vanishing directions or EXIF, or assumes it
image_size: null  # [width,height], for a file of points on lines that lacks it
report: true      # write report.html
