# Without L_ic.
extends: gtav-resnet50
seg:
  contrast: {ic_weight: 0}
