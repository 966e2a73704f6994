# Without L_pp.
extends: gtav-resnet50
seg:
  contrast: {pp_weight: 0}
