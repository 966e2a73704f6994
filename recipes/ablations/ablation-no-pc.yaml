# Without L_pc.
extends: gtav-resnet50
seg:
  contrast: {pc_weight: 0}
