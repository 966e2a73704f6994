# L_pp with cross-entropy in place of JS (Ours-CE).
extends: gtav-resnet50
seg:
  contrast: {pp_metric: ce}
