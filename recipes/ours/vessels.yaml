# Lines a pixel or two wide, as in photographs of the retina.
# The training is short: about two minutes on one core.
extends: tinyvit
seg:
  detail_width: 32
  steps: 400
  crop: {size: 112}
  photometric: {noise_variance: 0.0003}
predict: {flip: false, fuse: true}  # this recipe's classifier draws lines too wide, and the prototypes thin them
