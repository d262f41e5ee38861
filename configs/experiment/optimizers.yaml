# @package _global_
# torchlens calibrate: the three optimisers from the same start, each with its curves in metrics.csv
defaults:
  - override /model: brown
  - override /logger: csv

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      optimizer: lm,lbfgs,adam

report: false
data:
  holdout: 0.2
  render: false
