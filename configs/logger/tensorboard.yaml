# Needs the tensorboard extra. metrics.csv is written as well.
tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  save_dir: ${out}
  name: tensorboard
  default_hp_metric: false
