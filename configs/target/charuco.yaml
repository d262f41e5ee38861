_target_: torchlens.targets.Charuco
cols: null  # squares
rows: null
spacing: null  # in any unit, which is then the poses'; 1 by default
marker: null  # its side; three quarters of the spacing by default
dictionary: DICT_4X4_1000
legacy: null  # the layout of OpenCV before 4.6; by default both are tried
first_marker: null  # the first marker's number; by default it is worked out
