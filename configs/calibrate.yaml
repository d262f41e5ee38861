defaults:
  - _runtime
  - model: auto
  - target: chessboard
  - data: files
  - optimizer: lm
  - trainer: cpu
  - logger: null
  - callbacks: null
  - scheduler: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${now:%Y-%m-%d_%H-%M-%S}  # the folder for results
image_size: null      # [width,height], for a file of detections that lacks it
second_look: true     # measure photographs again through a first camera, and add the points that it predicts
robust: true          # reject bad points and views; false is plain least squares
target_warp: null     # fit the target's bend: true, false, or points for each point too; null lets model=auto decide
pupil: null           # let a wide lens's centre of projection move: true or false; null lets model=auto decide
monotonic: false      # keep the lens from folding anywhere in the image
skew: false           # fit the skew of the pixel grid
square_pixels: false  # keep fx equal to fy
fixed: []             # parameters to hold, such as [cx,cy,k3]
initial: null         # values to start from, such as {fx:800}, or a camera file
resume: null          # a checkpoint to go on from
report: true          # write report.html
