# Without L_div.
extends: gtav-resnet50
seg:
  contrast: {div_weight: 0}
