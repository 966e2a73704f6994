# From rendered IDDA images to real streets, in minutes on a CPU: cross-entropy and geometric augmentation only.
source: idda
seg:
  backbone: timm:tf_efficientnet_lite0
  ssdp: none
  decoder: pyramid
  decoder_width: 64
  optimizer: adamw
  lr: 2e-4
  head_lr_factor: 10
  weight_decay: 0.01
  steps: 800
  augment: false
  crop: {size: 160, min_scale: 0.75, max_scale: 1.5}
  contrast: {pp_weight: 0, pc_weight: 0, ic_weight: 0, div_weight: 0}
evaluate:
  targets: [kitti, camvid]
runtime: {validate_every: 400, validate_frames: 60}
