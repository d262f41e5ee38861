_target_: torchlens.targets.ArucoGrid
cols: null  # markers
rows: null
marker: null  # its side, in any unit, which is then the poses'; 1 by default
gap: null  # between markers, as a share of marker; by default it is measured, and 0.2 is printed
dictionary: DICT_4X4_1000
first_marker: null  # the first marker's number; by default it is worked out
