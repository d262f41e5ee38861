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
device: cpu  # or cuda, which pays only for large jobs
image_size: null      # [width,height], for a file of detections that lacks it
several_boards: false # make a view of every copy of the target in a photograph
second_look: true     # guided sub-pixel refinement: predict, add and measure points through a first camera
robust: true          # reject outliers and wrong views; false is plain least squares
outlier_threshold: null  # the reprojection error of an outlier, in pixels; null follows the noise
max_iterations: null  # the limit of the final bundle adjustment; null is 300
uncertainty: auto  # from a jackknife over views; noise assumes independent errors, as OpenCV does
rolling_shutter: null  # fit the readout time of a video: true or false; null lets the data decide
target_warp: null     # fit the board deformation: true, false, or points to add an offset per point; null lets model=auto decide
pupil: null           # let a wide lens's entrance pupil move: true or false; null lets model=auto decide
monotonic: false      # keep the distortion monotonic in the whole image
skew: false           # fit the skew of the pixel grid
square_pixels: false  # keep fx equal to fy
fixed: []             # parameters to keep fixed, such as [cx,cy,k3]
initial: null         # values to start from, such as {fx:800}, or a camera file
resume: null          # a checkpoint to continue from
report: true          # write report.html
