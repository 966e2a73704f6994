"""The names that the authors' checkpoints give to this package's tensors."""

import re

from torch import Tensor

_HEAD = {
    "aspp.features": "aspp.branches",
    "aspp.img_conv": "aspp.pooled",
    "bot_aspp": "aspp.merge",
    "bot_fine": "low_level",
    "final1": "decoder",
    "final2.0": "classifier",
    "dsn": "auxiliary",
}
_MOBILENET_GROUPS = (2, 5, 4, 7, 1)
_MOBILENET_BLOCKS = [f"layer{group}.{index}" for group, size in enumerate(_MOBILENET_GROUPS) for index in range(size)]
_TRUNKS = {
    "resnet50": {"layer0.0": "conv1", "layer0.1": "bn1", **{f"layer{index}": f"layer{index}" for index in range(1, 5)}},
    "mobilenetv2": {block: f"features.{index}" for index, block in enumerate(_MOBILENET_BLOCKS)},
    "shufflenetv2": {
        "layer0.layer.0": "conv1",
        **{f"layer{index}": f"stage{index + 1}" for index in range(1, 4)},
        "layer4.layer": "conv5",
    },
}
_PROJECTOR = {"encoder.1": "encoder.0", "encoder.4": "encoder.3", "decoder.19": "decoder.18"}


def release_backbone(state: dict[str, Tensor]) -> str | None:
    first_layers = {"layer0.0": "resnet50", "layer0.0.0": "mobilenetv2", "layer0.layer.0.0": "shufflenetv2"}
    return next((backbone for layer, backbone in first_layers.items() if f"{layer}.weight" in state), None)


def rename_segmenter(state: dict[str, Tensor], backbone: str) -> dict[str, Tensor]:
    return _rename(state, _HEAD | {theirs: f"trunk.network.{ours}" for theirs, ours in _TRUNKS[backbone].items()})


def rename_projector(state: dict[str, Tensor]) -> dict[str, Tensor]:
    in_block = {"1": "0", "5": "3"}
    renamed = _rename(state, _PROJECTOR)
    return {re.sub(r"conv_block\.([15])\b", lambda match: in_block[match[1]], name): renamed[name] for name in renamed}


def _rename(state: dict[str, Tensor], prefixes: dict[str, str]) -> dict[str, Tensor]:
    def ours(name: str) -> str:
        prefix = next((prefix for prefix in prefixes if name.startswith(f"{prefix}.")), "")
        return prefixes.get(prefix, "") + name.removeprefix(prefix)

    return {ours(name): tensor for name, tensor in state.items()}
