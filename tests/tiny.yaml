# Every stage in a second or so, for the miniature datasets.
ssdp: {width: 4, blocks: 1, steps: 3, frame_height: 32, frame_width: 48, crop: {size: 32}}
styles: {clusters: 2}
seg:
  backbone: shufflenetv2
  weights: none
  decoder_width: 8
  steps: 4
  batch_size: 2
  crop: {size: 48}
  contrast: {warmup_steps: 1, fast_steps: 1}
runtime: {device: cpu, precision: fp32}
