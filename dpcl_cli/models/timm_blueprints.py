"""Finding out by trial how a timm network can take images of any size."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import timm
import torch
from timm.models import load_model_config_from_hf

from dpcl_cli.errors import is_out_of_memory
from dpcl_cli.models.layers import has_attention
from dpcl_cli.models.timm_trunk import Blueprint, TimmTrunk, pretrained_trunk, stages_of
from dpcl_cli.models.transformer import is_plain_transformer

AWKWARD_SIZES = ((129, 171), (150, 227), (200, 140))


def look_up(name: str) -> tuple[Blueprint, int | None]:
    """What timm, the hub or a model's folder says of it: its bare blueprint, and its input size if that is fixed."""
    origin, place = timm.models.parse_model_name(name)
    if origin:
        config, name, options = load_model_config_from_hf(place) if origin == "hf-hub" else _read_folder(place)
    else:
        config, options = timm.models.get_pretrained_cfg(name).to_dict(), {}
    config = timm.models.get_pretrained_cfg(name).to_dict() | config
    return Blueprint(name, [*config["mean"]], [*config["std"]], options), _fixed_size(config, options)


def _fixed_size(config: dict[str, Any], options: dict[str, Any]) -> int | None:
    """The options that a model was saved with overrule its description, which is often its architecture's."""
    is_free = options.get("dynamic_img_size") or options.get("use_naflex") or options.get("strict_img_size") is False
    if is_free or not config["fixed_input_size"]:
        return None
    size = options.get("img_size") or config["input_size"]
    return size if isinstance(size, int) else size[-1]


def _read_folder(folder: str) -> tuple[dict[str, Any], str, dict[str, Any]]:
    """What `load_model_config_from_hf` gives for the hub."""
    file = json.loads(Path(folder, "config.json").read_bytes())
    return file.get("pretrained_cfg", file), file["architecture"], file.get("model_args", {})


def find_blueprint(bare: Blueprint, fixed_size: int | None, crop_size: int, dilated: bool) -> Blueprint:
    """The first that works, of those that run a crop at its own size. Otherwise the last one's error is raised."""
    with torch.device("meta"):
        is_plain = is_plain_transformer(timm.create_model(bare.architecture, **bare.options))
    if is_plain:
        return replace(bare, plain=True)
    failure: Exception = NotImplementedError()
    for build, feeds in _candidates(bare, fixed_size, crop_size, dilated):
        try:
            trunk = _built(build, bare).eval()
        except (AssertionError, TypeError, ValueError, RuntimeError) as error:  # how timm's networks refuse an option
            failure = error
            continue
        for feed in feeds:
            trunk.blueprint = replace(build, **feed)
            try:
                return _tried(trunk)
            except Exception as error:  # a wrong size fails in any number of ways
                if is_out_of_memory(error):
                    raise
                failure = error
    raise failure


def unrecorded_blueprint(name: str, crop_size: int, dilated: bool) -> Blueprint:
    """That of a version that records none: no final norm, no padding, and hierarchies at their native size."""
    bare, fixed_size = look_up(name)
    if fixed_size is None:
        try:
            TimmTrunk(dilation := _with(bare, output_stride=16) if dilated else bare)
        except (AssertionError, TypeError):
            return bare
        return dilation
    strides = _layout(bare)[0]
    if len(set(strides)) > 1:
        return replace(bare, window=crop_size, input_size=fixed_size)
    size = _nearest_multiple(crop_size, strides[0])
    return replace(_with(bare, img_size=size, out_indices=[*range(len(strides))]), window=crop_size, input_size=size)


def _candidates(
    bare: Blueprint, fixed_size: int | None, crop_size: int, dilated: bool
) -> Iterator[tuple[Blueprint, list[dict[str, Any]]]]:
    """Ways to build the network, each with ways to feed it, the best first."""
    strides, attends, has_getter = _layout(bare)
    if len(set(strides)) == 1 and attends:
        # Global attention is trained on the crop's grid of positions, and its cost grows with the area squared.
        size = _nearest_multiple(crop_size, strides[0])
        blocks = replace(_with(bare, out_indices=[*range(len(strides))]), final_norm=has_getter)
        for build in (_with(blocks, img_size=size), blocks):
            yield build, [{"window": crop_size, "input_size": size}]
        return
    whole = [{"multiple": multiple} for multiple in (1, 32, 64)]
    if fixed_size is None:
        if dilated:
            yield _with(bare, output_stride=16), whole
        yield bare, whole
        return
    size = -(-crop_size // max(strides)) * max(strides)
    yield _with(bare, img_size=size, strict_img_size=False), whole[1:]
    yield _with(bare, img_size=size), [*whole, {"multiple": size}, {"window": crop_size, "input_size": size}]
    yield bare, [*whole, {"window": crop_size, "input_size": fixed_size}]


def _built(build: Blueprint, bare: Blueprint) -> TimmTrunk:
    """A hierarchy that is built for another size is of use only if weights of its native size can be loaded."""
    if "img_size" not in build.options or "out_indices" in build.options:
        return TimmTrunk(build)
    native = timm.create_model(bare.architecture, **bare.options).state_dict()
    return pretrained_trunk(build, bare.architecture, state_dict=native)


@torch.no_grad()
def _tried(trunk: TimmTrunk) -> Blueprint:
    """Its blueprint, with the smallest side that it takes."""
    blueprint = trunk.blueprint
    if blueprint.window:
        trunk(torch.zeros(1, 3, blueprint.window, blueprint.window))
        return blueprint
    for height, width in AWKWARD_SIZES if blueprint.multiple <= 64 else [(1, blueprint.multiple + 1)]:
        trunk(torch.zeros(1, 3, height, width))
    for smallest in (1, 32, 64):
        trunk.blueprint = replace(blueprint, smallest=smallest)
        try:
            trunk(torch.zeros(1, 3, 1, 1))
        except RuntimeError:  # a kernel is larger than its input
            continue
        return trunk.blueprint
    return replace(blueprint, smallest=128)


def _layout(bare: Blueprint) -> tuple[list[int], bool, bool]:
    """The stride of each stage, whether the network has attention, and whether it hands out their outputs by itself."""
    with torch.device("meta"):
        whole = timm.create_model(bare.architecture, **bare.options)
        has_getter = hasattr(getattr(TimmTrunk(bare).network, "model", None), "forward_intermediates")
    return [stage["reduction"] for stage in stages_of(whole)], has_attention(whole), has_getter


def _with(blueprint: Blueprint, **options: Any) -> Blueprint:
    return replace(blueprint, options=blueprint.options | options)


def _nearest_multiple(size: int, step: int) -> int:
    return max(round(size / step), 1) * step
