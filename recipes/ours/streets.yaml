# A small, fast street model on EfficientNet-Lite0. Its gain over `streets-baseline` comes mostly from the `seg`
# settings below, and not from DPCL's parts.
extends: streets-dpcl
styles: {clusters: 1}
seg:
  frozen_stages: 3
  frozen_statistics: true  # ImageNet's statistics come from real photos, so they suit real targets
  # These two settings give rare classes more weight and more crops.
  class_balance: 0.5
  class_uniform_share: 1
  photometric: {noise_variance: 0.0003, hue: 0.05}
predict: {flip: true}
# Predicted classes with few pixels are often wrong, and test-time adaptation would reinforce them.
tta: {grey_levels: 0.4, temperature: 0.1, pixels: 200, min_pixels: 200}
