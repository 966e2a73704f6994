# The base of `streets-best`, `cells` and `vessels`: adapters on a frozen TinyViT-5M, with all of DPCL's losses.
# They were tuned with the weights of MobileSAM's image encoder, which you can pass with --weights. timm's ImageNet
# weights have not been measured. For new data, start with `--recipe auto`.
ssdp:
  arch: lite
  width: 16
  blocks: 2
  max_gain: 1.5
  steps: 150
  lr: 2e-3
  lr_power: 0.9
  weight_decay: 0
  frame_height: 112
  frame_width: 112
styles: {clusters: 1}
seg:
  backbone: timm:tiny_vit_5m_224
  frozen_stages: 2
  frozen_statistics: true
  adapter_rank: 16
  projected_crops: false
  decoder: pyramid
  decoder_width: 64
  dice_weight: 1
  optimizer: adamw
  lr: 2e-3
  lr_ramp_steps: 20
  weight_decay: 0.01
  steps: 1000
  batch_size: 4
  crop: {size: 224, min_scale: 0.75, max_scale: 1.5}  # whole attention windows at every stage
  contrast: {head: true, warmup_steps: 20, ramp_steps: 80, fast_steps: 20, momentum: 0.95}
predict: {original_share: 0.5, fuse: false, flip: true}
runtime: {validate_frames: 20}
