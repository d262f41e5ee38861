defaults:
  - _runtime
  - model: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

align: true       # take out the rotation that best matches the two
radius: 1.0       # align within this share of the half diagonal
scale: false      # resize the second camera to the first one's image
out: null         # a folder for difference.png
# camera, fisheye and focus may be lists, with one value for each file.
camera: null      # which one, if the file holds several
image_size: null  # [width,height], if the file lacks it
fisheye: null     # true or false, if the file does not say
focus: null       # the focus distance, for a camera of the focus model
