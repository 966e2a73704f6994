extends: cityscapes-resnet50
seg:
  backbone: shufflenetv2
  lr: 1e-2
  steps: 40000
  contrast: {pp_pixels: 30}
