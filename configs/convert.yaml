defaults:
  - _runtime
  - model: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# model= fits that model, and not the nearest one that the format holds.
format: null      # torchlens, opencv, ros, kalibr, colmap, nerfstudio, metashape or mrcal; by default from the name
rotate: null      # let a fitted camera turn: true, false, or by default only if that halves the error
overwrite: false  # replace an existing output
camera: null      # which one, if the file holds several; or [a,b] for part of a rig
image_size: null  # [width,height], if the file lacks it
fisheye: null     # true or false, if the file does not say
focus: null       # the focus distance, for a camera of the focus model
