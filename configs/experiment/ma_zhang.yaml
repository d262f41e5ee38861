# @package _global_
# torchlens compare: Ma, Chen and Moore's Tables 3 and 6, if it is given zhang.csv
image_size: [640, 480]
skew: true
data:
  render: false
