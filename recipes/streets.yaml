extends: streets-dpcl
seg:
  frozen_stages: 3
  frozen_statistics: true
  class_balance: 0.5
  photometric: {noise_variance: 0.0003, hue: 0.05}
