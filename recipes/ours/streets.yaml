# The best recipe found for EfficientNet-Lite0. docs/benchmarks.md shows what each part gives.
extends: streets-dpcl
styles: {clusters: 1}
seg:
  frozen_stages: 3
  frozen_statistics: true
  class_balance: 0.5
  class_uniform_share: 1
  photometric: {noise_variance: 0.0003, hue: 0.05}
predict: {flip: true}
# For adaptation, where `tent` is the safest mode and `c+e` gains the most.
# Small predicted classes are often false, and the pixel-to-pixel loss would entrench them.
tta: {grey_levels: 0.4, temperature: 0.1, pixels: 200, min_pixels: 200}
