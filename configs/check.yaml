defaults:
  - _runtime
  - model: null
  - target: chessboard
  - data: files
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# The exit status is 0 if the calibration is still good, 1 if it is not, and 2 for a mistake.
camera: null      # which one, if the file holds several; a rig is otherwise checked as a whole
image_size: null  # [width,height], if the calibration's file lacks it
fisheye: null     # true or false, if the file does not say
focus: null       # the focus distance, for a camera of the focus model
cameras: null     # for a rig, the names of the cameras that the paths belong to
split: null       # for a rig, the columns and rows of cameras in each image, such as 2x1
match: null       # for a rig, pair views by name, number or order; null is by name, or else by the last number in it
first: null       # the camera that R and T start from, if the file does not say
