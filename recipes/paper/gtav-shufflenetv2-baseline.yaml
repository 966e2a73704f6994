# Cross-entropy alone, with no projector.
extends: gtav-shufflenetv2
seg:
  ssdp: none
  contrast: {pp_weight: 0, pc_weight: 0, ic_weight: 0, div_weight: 0}
