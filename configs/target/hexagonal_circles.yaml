_target_: torchlens.targets.CircleGrid
cols: null  # dots in a row
rows: null
spacing: null  # from a dot to its six neighbours, in any unit, which is then the poses'; 1 by default
hexagonal: true
