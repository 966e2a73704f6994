# Rendered IDDA frames to real ones, in minutes on a CPU: cross-entropy and geometric augmentation only.
source: idda
ssdp: {arch: lite, width: 16, blocks: 2, steps: 400, lr: 2e-3, lr_power: 0.9, weight_decay: 0, frame_height: 144, frame_width: 320}
seg:
  backbone: timm:tf_efficientnet_lite0
  ssdp: none
  decoder: pyramid
  decoder_width: 64
  optimizer: adamw
  lr: 2e-4
  head_lr_factor: 10
  weight_decay: 0.01
  steps: 1000
  augment: false
  crop: {size: 160}
  contrast: {pp_weight: 0, pc_weight: 0, ic_weight: 0, div_weight: 0}
evaluate:
  targets: [kitti, camvid]
