defaults:
  - _runtime
  - model: null
  - target: chessboard
  - data: files
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${now:%Y-%m-%d_%H-%M-%S}  # the folder for results
models: [ma1, ma2, ma3, ma4, ma5, ma6, ma7, ma8, ma9, ma10]  # model= adds one, such as your own
image_size: null      # [width,height], for a file of detections that lacks it
second_look: true     # measure photographs again through a first camera, and add the points that it predicts
robust: false         # find outliers once, and leave them out for every model
target_warp: false    # fit the target's bend: true, false, or points for each point too
pupil: false          # let a wide lens's centre of projection move
skew: false           # fit the skew of the pixel grid
square_pixels: false  # keep fx equal to fy
fixed: []             # parameters to hold, such as [cx,cy,k3]
initial: null         # values to start from, such as {fx:800}, or a camera file
