# Images of single cells, from one stain to another. All images are resized to one height.
# The training is short: about a minute on one core.
extends: tinyvit
seg:
  steps: 200
  batch_size: 8
  crop: {size: 112, height: 128, min_scale: 0.6, max_scale: 1.6}
  contrast: {ramp_steps: 40}
predict: {height: 128}
tta: {mode: e, grey_levels: 1}
