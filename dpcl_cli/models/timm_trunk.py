"""Any timm network that gives feature maps, as a trunk."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import timm
import torch
import torch.nn.functional as F
from timm.layers import resample_abs_pos_embed
from timm.models import FeatureInfo
from torch import Tensor, nn

from dpcl_cli.models.layers import resize
from dpcl_cli.models.trunks import Trunk


@dataclass(frozen=True)
class Blueprint:
    """How a network is built and fed. A version records it, so that loading takes neither the hub nor a trial."""

    architecture: str
    mean: list[float]
    std: list[float]
    options: dict[str, Any] = field(default_factory=dict)
    """For `timm.create_model`."""
    final_norm: bool = False
    """Pass each block's output through a transformer's last norm, which tames its few very large activations."""
    multiple: int = 1
    smallest: int = 1
    """An image is padded until its sides are a `multiple`, and at least the `smallest`."""
    window: int | None = None
    input_size: int | None = None
    """A network that takes only one size gets windows of the image, resized to that size."""
    plain: bool = False
    """Built as a `Transformer`, which fits its positions to each image."""


class NormedFeatures(nn.Module):
    """In place of timm's own wrapper, which deletes the last norm."""

    def __init__(self, model: Any, out_indices: Any, **_: Any) -> None:
        super().__init__()
        if isinstance(getattr(model, "norm", None), nn.Identity):  # it norms only after pooling
            model.norm = nn.LayerNorm(model.num_features, elementwise_affine=False)
        if hasattr(model, "prune_intermediate_layers"):
            out_indices = model.prune_intermediate_layers(out_indices, prune_norm=False)
        self.model, self.out_indices = model, out_indices
        # SAM's norm changes the width.
        stages = [stage | {"num_chs": stage.get("num_chs_norm", stage["num_chs"])} for stage in stages_of(model)]
        self.feature_info = FeatureInfo(stages, out_indices)

    def forward(self, x: Tensor) -> list[Tensor]:
        return self.model.forward_intermediates(x, indices=self.out_indices, norm=True, intermediates_only=True)


def stages_of(model: Any) -> list[dict[str, Any]]:
    """What a whole timm network says of each feature map that it can give."""
    return getattr(model.feature_info, "info", model.feature_info)


def weights_options(source: str | None, weights: dict[str, Any]) -> dict[str, Any]:
    """For `timm.create_model`, whose own loader renames keys and resamples position embeddings."""
    overlay = {"pretrained_cfg_overlay": {**weights, "custom_load": False}} if weights else {}
    return {"pretrained": source is not None, **overlay}


class TimmTrunk(Trunk):
    blueprint: Blueprint

    def __init__(self, blueprint: Blueprint, source: str | None = None, **weights: Any) -> None:
        """With the weights that timm has under the name `source`, or in their place a `file` or a `state_dict`."""
        super().__init__()
        self.blueprint, self.window = blueprint, blueprint.window
        self.mean, self.std = tuple(blueprint.mean), tuple(blueprint.std)
        options = {"features_only": True, **weights_options(source, weights), **blueprint.options}
        if blueprint.final_norm:
            options["feature_cls"] = NormedFeatures
        self.network = timm.create_model(source or blueprint.architecture, **options)

        self.channels = tuple(self.network.feature_info.channels())
        self.strides = strides = tuple(self.network.feature_info.reduction())
        if len(set(strides)) == 1:  # a plain transformer: an early block stands in for the fine features
            self.low_stage, self.low_stride = (len(strides) - 1) // 4, 4
        else:
            self.low_stage = max([0, *(stage for stage, stride in enumerate(strides) if stride <= 4)])
            self.low_stride = min(strides[self.low_stage], 8)
        self.aux_stage = max(len(strides) - 2, 0)

    @property
    def tile(self) -> int:
        return self.window or self.blueprint.multiple

    def forward(self, x: Tensor) -> list[Tensor]:
        blueprint, (height, width) = self.blueprint, x.shape[2:]
        if blueprint.input_size:
            return self._stages(resize(x, (blueprint.input_size,) * 2, align_corners=False))
        if blueprint.multiple == blueprint.smallest == 1:
            return self._stages(x)
        below, right = (self._padded(side) - side for side in (height, width))
        stages = self._stages(F.pad(x, (0, right, 0, below), mode="replicate"))
        return [
            stage[:, :, : (height + stride - 1) // stride, : (width + stride - 1) // stride]
            for stage, stride in zip(stages, self.strides, strict=True)
        ]

    def _padded(self, side: Any) -> Any:
        """In an export, `side` is symbolic."""
        multiple, smallest = self.blueprint.multiple, self.blueprint.smallest
        steps = (side + multiple - 1) // multiple
        return multiple * (torch.sym_max(steps, -(-smallest // multiple)) if smallest > multiple else steps)

    def _stages(self, x: Tensor) -> list[Tensor]:
        channels_last = getattr(self.network, "output_fmt", None) == "NHWC"
        return [output.permute(0, 3, 1, 2) if channels_last else output for output in self.network(x)]


def pretrained_trunk(blueprint: Blueprint, source: str, **weights: Any) -> TimmTrunk:
    """timm fits most families' position embeddings to another input size. For the others, such as Hiera, this does."""
    try:
        return TimmTrunk(blueprint, source, **weights)
    except RuntimeError:
        if "img_size" not in blueprint.options:
            raise
    options = {key: value for key, value in blueprint.options.items() if key != "img_size"}
    native, trunk = TimmTrunk(replace(blueprint, options=options), source, **weights).state_dict(), TimmTrunk(blueprint)
    for name, tensor in trunk.state_dict().items():
        if name.endswith("pos_embed") and tensor.ndim == 3:
            native[name] = resample_abs_pos_embed(native[name], [math.isqrt(tensor.shape[1])] * 2, num_prefix_tokens=0)
    trunk.load_state_dict(native)
    return trunk
