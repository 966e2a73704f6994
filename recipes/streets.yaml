# The best recipe found for this benchmark. docs/streets.md shows what each part gives.
extends: streets-dpcl
styles: {clusters: 1}
seg:
  frozen_stages: 3
  frozen_statistics: true
  class_balance: 0.5
  class_uniform_share: 1
  photometric: {noise_variance: 0.0003, hue: 0.05}
predict: {flip: true}
tta: {grey_levels: 0.5, temperature: 0.1, pixels: 300}
