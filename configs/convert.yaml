defaults:
  - _runtime
  - model: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# model= fits that model, and not the nearest one that the format holds.
format: null      # torchlens, opencv, ros, kalibr, colmap, nerfstudio, metashape, mrcal, anipose, gyroflow or stmap; by default from the name
tolerance: 1.0    # the largest error of a fitted camera, in pixels
rotate: null      # true lets a fitted camera look in a slightly different direction
allow_assumed_focal: false  # write a focal length that torchlens lines only assumed
camera: null      # which one, if the file holds several; or [a,b] for part of a rig
image_size: null  # [width,height], if the file lacks it
fisheye: null     # true or false, if the file does not say
focus: null       # the focus distance, for a camera of the focus model
first: null       # the camera that R and T start from, if the file does not say
unit: null        # for a rig, the unit to write: m, cm, mm or in; a rig of an unknown unit is taken to be in it
scale: null       # for a rig, multiply every length by this, such as 0.001 from millimetres to metres
direction: null   # for an ST map: undistort or distort; by default from the name
output: same      # for an ST map, the undistorted camera: same, keep_all, no_border or centred
