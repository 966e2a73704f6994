# L_pp as the usual supervised contrastive loss (Scl-CE).
extends: gtav-resnet50
seg:
  contrast: {pp_metric: ce, pp_diagonal: false}
