# DPCL on a partly frozen DINOv2. Not measured: these values are starting points.
source: gtav
ssdp: {arch: lite, width: 16, blocks: 2, steps: 10000, lr: 1e-3, lr_power: 0.9, weight_decay: 0}
seg:
  backbone: timm:vit_base_patch14_dinov2.lvd142m
  frozen_stages: 8  # of 12 blocks
  optimizer: adamw
  lr: 1e-5
  head_lr_factor: 20
  weight_decay: 0.05
  steps: 20000
  crop: {size: 518}
  photometric: {noise_variance: 0.0003}
  contrast: {warmup_steps: 5000}
tta: {grey_levels: 1}
evaluate:
  targets: [cityscapes, bdd, mapillary]
