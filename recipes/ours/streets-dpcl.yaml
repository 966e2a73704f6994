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
  # The warm-up's share of the training is the paper's, and the momentum is its Cityscapes rows'.
  contrast: {pp_weight: 5, pc_weight: 1, ic_weight: 1, div_weight: 1, warmup_steps: 310, momentum: 0.99}
