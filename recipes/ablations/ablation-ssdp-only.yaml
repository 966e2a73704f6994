# The projector, with cross-entropy alone.
extends: gtav-resnet50
seg:
  contrast: {pp_weight: 0, pc_weight: 0, ic_weight: 0, div_weight: 0}
