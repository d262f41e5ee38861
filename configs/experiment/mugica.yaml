# @package _global_
# torchlens study: Mugica's two orthogonal bases beside Brown's polynomial, on a lens with asymmetric terms
true_models: [asymmetric]
models: [brown, orthogonal_complete, orthogonal_odd, "${lenses.asymmetric.model}"]
noise: [0, 0.05, 0.17]
views: [40]
trials: 20
lenses:
  asymmetric:  # in pixels at the corner
    model: {distortion: orthogonal_odd, terms: [a2, a3, a4, b2, b3, c3, c4, d1, d2, d3, d4]}
    image_size: [4500, 3000]
    fx: 3800
    a2: -24
    a3: 6
    a4: -1.5
    b2: 0.5
    b3: -0.4
    c3: 1.2
    c4: -0.8
    d1: 2.0
    d2: -1.5
    d3: 0.6
    d4: 0.5
