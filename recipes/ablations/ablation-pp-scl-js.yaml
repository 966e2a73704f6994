# L_pp with the diagonal masked (Scl-JS).
extends: gtav-resnet50
seg:
  contrast: {pp_diagonal: false}
