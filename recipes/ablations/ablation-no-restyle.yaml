# The projector without AdaIN.
extends: gtav-resnet50
ssdp: {restyle: false}
