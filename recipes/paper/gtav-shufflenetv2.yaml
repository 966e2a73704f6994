extends: gtav-mobilenetv2
seg: {backbone: shufflenetv2, lr: 1e-2}
