extends: cityscapes-resnet50
seg: {backbone: mobilenetv2, steps: 55000}
