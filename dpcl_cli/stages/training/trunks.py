"""Loading a backbone takes seconds, so a command loads it once, and its trials and its training take copies."""

from copy import deepcopy

import torch

from dpcl_cli.engine.weights.networks import build_trunk
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.start_version import start_of
from dpcl_cli.stages.versions.loading import load_segmenter


def shared_trunk(context: Context) -> Trunk:
    """With its first weights, which nobody may change."""
    return _loaded(context)[0]


def own_trunk(context: Context) -> Trunk:
    """A copy. The random numbers go on as if it had just been built, so the decoder's first weights are the same."""
    trunk, random_state = _loaded(context)
    torch.set_rng_state(random_state)
    return deepcopy(trunk)


def _loaded(context: Context) -> tuple[Trunk, torch.Tensor]:
    settings, loaded = context.settings.seg, context.trunks
    origin = (settings.backbone, settings.weights, settings.start_from, context.settings.seed)
    design = (*origin, settings.crop.size, settings.decoder == "deeplab")
    if loaded.keys().isdisjoint((origin, design)):
        loaded.clear()
        torch.manual_seed(context.settings.seed)
        start = start_of(context)
        trunk = load_segmenter(start).trunk if start else build_trunk(settings, True)
        # A plain transformer is built alike for any crop and decoder.
        loaded[origin if trunk.is_plain_transformer else design] = trunk, torch.get_rng_state()
    return loaded.get(origin) or loaded[design]
