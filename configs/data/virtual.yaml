holdout: 0.0  # the share of views kept for validation
views: 15
tilt: 40  # the largest, in degrees
seed: 0
poses: null  # a _target_ that makes tl.Poses, in place of views and tilt
render: true  # detect in rendered photographs; false takes the true points plus noise
noise: 0.2  # pixels, if not rendered
pupil: null  # e1 or [e1,e2], in the target's unit
handheld: false  # true adds a flexing board and a moving focus and stabiliser; or sizes, such as {flex:0.005}
partial: false  # let boards run off the image
blur: 0.7  # pixels, or a range [low,high] over the views
gamma: 1.0
vignetting: 0.0  # the share of the light that the corners lose
jpeg: null  # a quality from 1 to 100
camera:
  _target_: torchlens.geometry.camera.Camera.from_model
  model: brown
  image_size: [800, 600]
  fx: 640.0
  fy: 642.0
  cx: 405.0
  cy: 296.0
  k1: -0.26
  k2: 0.09
  p1: 0.0008
  p2: -0.0005
