extends: gtav-resnet50
source: cityscapes
ssdp: {steps: 120000}
styles: {clusters: 5}
seg:
  lr: 5e-3
  steps: 50000
  contrast: {warmup_steps: 3710, pp_pixels: 50, pp_hard_share: 0.333333, ic_margin: 1, momentum: 0.99, fast_steps: 200}
evaluate:
  targets: [bdd, synthia, gtav]
