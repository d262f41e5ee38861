_target_: torchlens.targets.AprilGrid
cols: null  # tags
rows: null
tag: null  # its side, in any unit, which is then the poses'; 1 by default
gap: 0.3  # between tags, as a share of tag
