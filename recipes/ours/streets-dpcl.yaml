# The baseline with the paper's components and nothing else: its augmentation, a projector and the four losses.
extends: streets-baseline
ssdp:
  arch: lite
  width: 16
  blocks: 2
  steps: 400
  lr: 2e-3
  lr_power: 0.9
  weight_decay: 0
  frame_height: 144
  frame_width: 320
seg:
  ssdp: auto
  augment: true
  # The warm-up takes the same share of the steps as in the paper. The momentum is that of the Cityscapes recipes.
  contrast: {pp_weight: 5, pc_weight: 1, ic_weight: 1, div_weight: 1, warmup_steps: 310, momentum: 0.99}
