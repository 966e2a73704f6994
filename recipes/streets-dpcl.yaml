# The baseline with the paper's components and nothing else: its augmentation, a projector and the four losses.
extends: streets-baseline
seg:
  ssdp: auto
  augment: true
  contrast: {pp_weight: 5, pc_weight: 1, ic_weight: 1, div_weight: 1, warmup_steps: 400, momentum: 0.99}
