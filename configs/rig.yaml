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
cameras: null         # names for the paths, or which cameras of a CSV file to use; the first is the rig's origin
unit: null            # of the target's size: m, cm, mm or in
world: null           # the rig's frame: an image of the target by the first camera, a folder with one for each camera, a frame's name, or [rx,ry,rz,tx,ty,tz]
z_up: false           # let the world's z point from the target towards the cameras
split: null           # the columns and rows of cameras in each image, such as 2x1
intrinsics: null      # further views of each camera alone: a folder, [a,b], or by camera such as {left:a.mp4}
match: null           # pair views by name, number or order; null is by name, or else by the last number in it
models: null          # a model for some cameras, such as {left:fisheye}; the others take model=
image_size: null      # [width,height], or {left:[640,480]}, for detections that lack it
second_look: true     # guided sub-pixel refinement: predict, add and measure points through a first camera
robust: true          # reject outliers and wrong views, and weight cameras by their noise; false is plain least squares
outlier_threshold: null  # the reprojection error of an outlier, in pixels; null follows the noise
max_iterations: null  # the limit of the final bundle adjustment; null is 300
uncertainty: auto  # from a jackknife over views; noise assumes independent errors, as OpenCV does
target_warp: null     # fit the board deformation: true, false, or points to add an offset per point; null lets model=auto decide
# The next seven may also be by camera, such as fixed={left:intrinsics} initial={left:left.json}.
pupil: null           # let a wide lens's entrance pupil move: true or false; null lets model=auto decide
rolling_shutter: null  # fit the readout time of a video: true or false; null lets the data decide
monotonic: null       # true keeps the distortion monotonic in the whole image
skew: null            # true fits the skew of the pixel grid
square_pixels: null   # true keeps fx equal to fy
fixed: null           # parameters to keep fixed, such as [cx,cy,k3]; intrinsics fixes all of an initial camera
initial: null         # values to start from, such as {fx:800}, or a file of a camera or a rig
resume: null          # a checkpoint to continue from
report: true          # write report.html
