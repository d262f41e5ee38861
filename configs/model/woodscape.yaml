defaults:
  - _common
  - _self_

distortion: woodscape
