early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: ${watched:${data.holdout}}  # val_rms with a holdout, and else rms
  min_delta: 1.0e-5  # pixels
  patience: 3  # epochs
