defaults:
  - _self_

overwrite: false  # also replace files that this command did not write
trust: false      # let a repeated config.yaml build any _target_

# Hydra's own behaviour: no logs or folders but the ones that a command writes.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: ${hydra.job.num}
  job:
    chdir: false
    config:
      override_dirname:
        item_sep: " "
        exclude_keys: [out]
