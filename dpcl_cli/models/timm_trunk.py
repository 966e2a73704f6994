"""Any timm network that gives feature maps, as a trunk."""

from typing import Any

import timm
import torch
from torch import Tensor

from dpcl_cli.models.layers import resize
from dpcl_cli.models.trunks import Trunk


class TimmTrunk(Trunk):
    """If `dilated`, at output stride 16 where it can be. A network with position embeddings gets a `window`."""

    def __init__(
        self, name: str, crop_size: int, dilated: bool, pretrained: bool = False, file: str | None = None
    ) -> None:
        super().__init__()
        config = timm.models.get_pretrained_cfg(name)
        self.mean, self.std = config.mean, config.std
        options: dict[str, Any] = {"features_only": True, "pretrained": pretrained}
        if file:
            # Through timm's own loader, which renames keys and resamples position embeddings.
            options["pretrained_cfg_overlay"] = {"file": file, "custom_load": False}
        if config.fixed_input_size:
            self.window = crop_size
            self.network, self.input_size = _create_fixed_size(name, crop_size, config.input_size[-1], options)
        else:
            self.network = _create_dilated(name, options) if dilated else timm.create_model(name, **options)

        self.channels = tuple(self.network.feature_info.channels())
        self.strides = strides = tuple(self.network.feature_info.reduction())
        if len(set(strides)) == 1:  # a plain transformer: an early block stands in for the fine features
            self.low_stage, self.low_stride = (len(strides) - 1) // 4, 4
        else:
            self.low_stage = max([0, *(stage for stage, stride in enumerate(strides) if stride <= 4)])
            self.low_stride = min(strides[self.low_stage], 8)
        self.aux_stage = max(len(strides) - 2, 0)

    def forward(self, x: Tensor) -> list[Tensor]:
        if self.window and self.window != self.input_size:
            x = resize(x, (self.input_size, self.input_size), align_corners=False)
        channels_last = getattr(self.network, "output_fmt", None) == "NHWC"
        return [output.permute(0, 3, 1, 2) if channels_last else output for output in self.network(x)]


def _create_dilated(name: str, options: dict[str, Any]) -> Any:
    try:
        return timm.create_model(name, output_stride=16, **options)
    except (AssertionError, TypeError):  # how timm's networks say that they cannot be dilated
        return timm.create_model(name, **options)


def _create_fixed_size(name: str, crop_size: int, native_size: int, options: dict[str, Any]) -> tuple[Any, int]:
    """The network for the whole number of patches nearest to the crop, and its input size."""
    with torch.device("meta"):
        layout = timm.create_model(name)
    strides = [stage["reduction"] for stage in layout.feature_info]
    if len(set(strides)) > 1:
        return timm.create_model(name, **options), native_size
    size = max(round(crop_size / strides[0]), 1) * strides[0]
    network = timm.create_model(name, img_size=size, out_indices=tuple(range(len(strides))), **options)
    network.norm = True  # the last norm tames the few very large activations of a transformer's residual stream
    return network, size
