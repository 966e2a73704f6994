"""A timm backbone from its name, or an error that says what to do."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import timm
import torch

from dpcl_cli.config import DINOV2_BACKBONES, Seg
from dpcl_cli.engine.weights import dinov2
from dpcl_cli.engine.weights.foreign_files import WAYS_ON, load_fitting
from dpcl_cli.errors import DpclError, first_line, is_out_of_memory, nearest, suggest
from dpcl_cli.models.timm_blueprints import find_blueprint, look_up, unrecorded_blueprint
from dpcl_cli.models.timm_trunk import Blueprint, TimmTrunk, pretrained_trunk
from dpcl_cli.models.transformer import Transformer
from dpcl_cli.models.trunks import Trunk


def build_timm_trunk(settings: Seg, pretrained: bool, file: Path | None, record: Mapping[str, Any] | None) -> Trunk:
    name = DINOV2_BACKBONES.get(settings.backbone) or settings.backbone.removeprefix("timm:")
    logging.getLogger("timm").setLevel(logging.ERROR)  # it warns of the classifier's weights, which have no use here
    with torch.random.fork_rng(devices=[]):
        blueprint = _blueprint(name, settings, record)
    if not pretrained:
        return Transformer(blueprint) if blueprint.plain else TimmTrunk(blueprint)
    if file is None and settings.backbone in DINOV2_BACKBONES:
        file = dinov2.fetch(settings.backbone)
    if file and blueprint.plain and (tensors := dinov2.converted_tensors(file)):
        trunk = Transformer(blueprint)
        load_fitting(
            trunk.network, tensors, f"{file} does not fit {settings.backbone}", "Choose the matching --backbone."
        )
        return trunk
    return _loaded_by_timm(blueprint, name, file)


def _loaded_by_timm(blueprint: Blueprint, name: str, file: Path | None) -> Trunk:
    build: Callable[..., Trunk] = Transformer if blueprint.plain else pretrained_trunk
    source, weights = (blueprint.architecture, {"file": str(file)}) if file else (name, {})
    failure = f"{file} cannot be loaded into {name}" if file else f"The weights of {name} cannot be fetched"
    with _explained(failure, WAYS_ON):
        trunk = build(blueprint, source, **weights)
        with torch.random.fork_rng(devices=[]):
            again = build(blueprint, source, **weights)
    # timm passes over missing tensors in silence. Such a tensor is random, and so differs the second time.
    for (key, first), second in zip(trunk.network.named_parameters(), again.parameters(), strict=True):
        is_unused = key in ("model.head.weight", "model.head.bias")  # an older timm may keep the classifier
        if not is_unused and not first.allclose(second, 0, 0, equal_nan=True):
            raise DpclError(f"{failure} (there is no tensor for {key}). {WAYS_ON}")
    return trunk


def _blueprint(name: str, settings: Seg, record: Mapping[str, Any] | None) -> Blueprint:
    crop_size, dilated = settings.crop.size, settings.decoder == "deeplab"
    if record is not None and record.get("blueprint"):
        return Blueprint(**record["blueprint"])
    if record is not None:
        return unrecorded_blueprint(name, crop_size, dilated)
    if ":" not in name and not timm.is_model(name):
        hint = suggest(name, timm.list_models()) if nearest(name, timm.list_models()) else "See timm.list_models()."
        raise DpclError(
            f"timm has no model '{name}'. " + (f"Did you mean timm:hf-hub:{name}?" if "/" in name else hint)
        )
    cure = "Check the name. Without the hub, name a copy of the model's folder: timm:local-dir:PATH."
    with _explained(f"The description of {name} cannot be read", cure):
        bare, fixed_size = look_up(name)
    with _explained(f"{name} gives no feature maps for images of any size", "Choose another --backbone."):
        return find_blueprint(bare, fixed_size, crop_size, dilated)


@contextmanager
def _explained(failure: str, cure: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of timm's own use of torch
            yield
    except Exception as error:  # timm and the hub have no common error class
        if is_out_of_memory(error):
            raise
        raise DpclError(f"{failure} ({first_line(error)}). {cure}") from None
