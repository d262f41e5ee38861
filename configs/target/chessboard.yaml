_target_: torchlens.targets.Chessboard
cols: null  # inner corners; with no counts, the photographs decide them, and the kind of target too
rows: null
spacing: null  # in any unit, which is then the poses'; 1 by default
