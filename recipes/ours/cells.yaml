# One cell to an image, from one stain to another. Frames of any size are brought to one height.
extends: tinyvit
seg:
  steps: 200
  batch_size: 8
  crop: {size: 112, height: 128, min_scale: 0.6, max_scale: 1.6}
  contrast: {ramp_steps: 40}
predict: {height: 128}
tta: {mode: e, grey_levels: 1}
