# The projector as a plain auto-encoder.
extends: gtav-resnet50
ssdp: {augment: false, restyle: false}
