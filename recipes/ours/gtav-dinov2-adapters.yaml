# Low-rank adapters on a frozen DINOv2, with DPCL's parts as in `tinyvit`.
# Not measured: these values are starting points.
extends: gtav-dinov2
ssdp: {max_gain: 1.5}
seg:
  frozen_stages: 0
  adapter_rank: 32
  lr: 1e-4
  head_lr_factor: 2
  lr_ramp_steps: 500
  projected_crops: false
  contrast: {head: true, ramp_steps: 2000, pp_weight: 1, pc_weight: 0.2, ic_weight: 0.2, div_weight: 0.2}
predict: {original_share: 0.5, fuse: false}
