# Lines a pixel or two wide, as in photographs of the retina.
extends: tinyvit
seg:
  detail_width: 32
  steps: 400
  crop: {size: 112}
  photometric: {noise_variance: 0.0003}
predict: {flip: false, fuse: true}  # the prototypes thin the lines, which the classifier draws too wide
