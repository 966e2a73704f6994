# Every stage on generated street scenes, in about a minute. A demonstration, and no evidence for the method.
source: demo
ssdp: {arch: lite, width: 12, blocks: 2, steps: 150, batch_size: 4, lr: 2e-3, frame_height: 64, frame_width: 128}
styles: {clusters: 4}
seg:
  backbone: shufflenetv2
  weights: none
  decoder_width: 32
  optimizer: adamw
  lr: 4e-3
  steps: 300
  crop: {size: 96, min_scale: 0.8, max_scale: 1.3}
  contrast: {warmup_steps: 150, fast_steps: 50, momentum: 0.95}
evaluate:
  targets: [demo-dusk, demo-fog, demo-night]
runtime: {validate_every: 100}
