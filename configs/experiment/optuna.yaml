# @package _global_
# torchlens calibrate: Optuna looks for the model with the lowest held-out error; needs the optuna extra
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
    params:
      model: choice(ma4,brown,opencv8,fisheye)
      target_warp: choice(false,true)

report: false
data:
  render: false
