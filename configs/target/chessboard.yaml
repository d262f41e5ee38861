_target_: torchlens.targets.Chessboard
cols: null  # inner corners; worked out from the photographs by default
rows: null
spacing: null  # in any unit, which is then the poses'; 1 by default
