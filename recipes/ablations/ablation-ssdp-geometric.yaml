# The projector trained with geometric as well as photometric augmentation.
extends: gtav-resnet50
ssdp: {geometric: true}
