# @package _global_
# torchlens study: how many forward terms stand in for the correcting polynomial of Drap and Lefevre's Nikon lens
true_models: [nikon]
models:
  - {distortion: radial, terms: 2}
  - {distortion: radial, terms: 3}
  - {distortion: radial, terms: 4}
  - {distortion: radial, terms: 3, correcting: true}
noise: [0, 0.02, 0.1]
views: [20]
trials: 30
lenses:
  nikon:  # 14 mm on a sensor of 36 x 24 mm, with the paper's coefficients in focal lengths
    model: {distortion: radial, terms: 3, correcting: true}
    image_size: [4256, 2832]
    fx: 1655.11
    k1: 0.0300272
    k2: -0.00370945
    k3: 0.000545514
