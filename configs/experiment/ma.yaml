# @package _global_
# torchlens compare: Ma, Chen and Moore's Table 7, ten models on their virtual camera at four levels of noise
defaults:
  - override /data: virtual

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.noise: 0,0.25,0.5,0.75

skew: true
target: {cols: 16, rows: 16, spacing: 1.6}  # The paper does not give its target's size.
data:
  render: false
  camera:
    image_size: [320, 240]
    fx: 260.0
    fy: 255.1489
    skew: -0.2741
    cx: 140.0581
    cy: 113.1727
    k1: -0.3554
    k2: 0.1633
    p1: 0.0
    p2: 0.0
  poses:  # The paper's put the target behind the camera. These give the same pixels from in front.
    _target_: torchlens.Poses
    rotation:
      - [2.843561, 0.085332, -0.152885]
      - [2.947171, 0.044211, 0.086899]
      - [2.780213, 0.027803, 0.025805]
      - [2.811397, 0.014057, 0.049678]
      - [2.703669, -0.081134, 0.549565]
    translation:
      - [-12.16, 12.64, 31.90]
      - [-10.39, 16.31, 33.44]
      - [-13.03, 12.09, 24.50]
      - [-12.88, 13.07, 27.26]
      - [-11.16, 11.69, 23.99]
