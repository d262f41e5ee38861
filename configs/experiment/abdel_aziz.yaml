# @package _global_
# torchlens study: Abdel-Aziz's formula beside one fixed lens, on a 50 mm lens focused at 0.5 m and 1 m
true_models: [focus]
models: [focus, ma4]
focus_distances: [0.5, 1.0]
noise: [0, 0.1, 0.25]
views: [20]
trials: 30
