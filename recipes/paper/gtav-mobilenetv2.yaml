extends: gtav-resnet50
seg:
  backbone: mobilenetv2
  contrast: {pp_hard_share: 0.333333, ic_margin: 0}
