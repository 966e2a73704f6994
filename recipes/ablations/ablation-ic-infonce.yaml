# L_ic as InfoNCE.
extends: gtav-resnet50
seg:
  contrast: {ic_form: infonce}
