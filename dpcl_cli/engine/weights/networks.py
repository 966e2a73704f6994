"""Networks from settings, with their first weights."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from dpcl_cli.config import Seg, Ssdp
from dpcl_cli.engine.weights.foreign_files import load_fitting, read_foreign, tensors_in
from dpcl_cli.errors import DpclError, is_out_of_memory, require_extra, suggest
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.projectors import LiteProjector, PaperProjector, Projector
from dpcl_cli.models.trunks import IMAGENET_WEIGHTS, PAPER_TRUNKS, Trunk
from dpcl_cli.progress import is_main_process

WAYS_ON = "Pass --weights FILE with a copy of them, or --weights none to train from random weights."


def build_projector(settings: Ssdp) -> Projector:
    return {"paper": PaperProjector, "lite": LiteProjector}[settings.arch](settings.width, settings.blocks)


def build_segmenter(trunk: Trunk, settings: Seg, class_count: int, projected: bool) -> DeepLabV3Plus:
    # As in the release, the paper's trunks read the projector's output as it is.
    normalise = not (projected and settings.backbone in PAPER_TRUNKS)
    pyramid = settings.decoder == "pyramid"
    return DeepLabV3Plus(trunk, class_count, settings.decoder_width, normalise, pyramid, settings.detail_width)


def weights_file(settings: Seg) -> Path | None:
    if settings.weights.lower() in ("imagenet", "none"):
        return None
    file = Path(settings.weights).expanduser()
    if not file.is_file():
        raise DpclError(f"There is no weights file {file}. Pass --weights FILE, --weights imagenet or --weights none.")
    return file


def build_trunk(settings: Seg, pretrained: bool) -> Trunk:
    """The backbone; if `pretrained`, with the weights that the settings name, or else an error."""
    file = weights_file(settings) if pretrained else None
    pretrained = pretrained and settings.weights.lower() != "none"
    if settings.backbone not in PAPER_TRUNKS:
        return _build_timm_trunk(settings, pretrained, file)
    trunk = PAPER_TRUNKS[settings.backbone](settings.decoder == "deeplab")
    if pretrained:
        file = file or _download(settings.backbone)
        content = read_foreign(file)
        tensors = tensors_in(content.get("state_dict", content) if isinstance(content, dict) else content)
        cure = "Pass torchvision's weights for this backbone, or choose the matching --backbone."
        load_fitting(trunk.network, tensors, f"{file} does not fit {settings.backbone}", cure)
    return trunk


def _download(backbone: str) -> Path:
    weights = IMAGENET_WEIGHTS[backbone]
    try:
        # Not `get_state_dict`: it announces the download on stdout, and may unpickle.
        cached = Path(torch.hub.get_dir(), "checkpoints", weights.url.rpartition("/")[2])
        if not cached.is_file():
            cached.parent.mkdir(parents=True, exist_ok=True)
            checksum = cached.stem.rpartition("-")[2]
            torch.hub.download_url_to_file(weights.url, str(cached), checksum, is_main_process())
    except (OSError, RuntimeError) as error:
        raise DpclError(f"The ImageNet weights cannot be fetched from {weights.url} ({error}). {WAYS_ON}") from None
    return cached


def _build_timm_trunk(settings: Seg, pretrained: bool, file: Path | None) -> Trunk:
    require_extra("timm", f"The backbone {settings.backbone}", "timm")
    import timm

    from dpcl_cli.models.timm_trunk import TimmTrunk

    name = settings.backbone.removeprefix("timm:")
    if not timm.is_model(name):
        hint = suggest(name, timm.list_models())
        raise DpclError(f"timm has no model '{name}'. {hint if hint.startswith('Did') else 'See timm.list_models().'}")
    create = partial(TimmTrunk, name, settings.crop.size, dilated=settings.decoder == "deeplab")
    with torch.random.fork_rng(devices=[], enabled=pretrained):
        blank = _explained(create, f"timm gives no feature maps for {name}", "Choose another --backbone.")
    if not pretrained:
        return blank

    logging.getLogger("timm").setLevel(logging.ERROR)  # it warns of the classifier's weights, which have no use here
    failure = f"{file} cannot be loaded into {name}" if file else f"The weights of {name} cannot be fetched"
    trunk = _explained(partial(create, pretrained=True, file=str(file) if file else None), failure, WAYS_ON)
    # timm passes over missing tensors in silence. Such a tensor has the values that the same seed gave the blank.
    for (key, loaded), initial in zip(trunk.network.named_parameters(), blank.parameters(), strict=True):
        if initial.max() > initial.min() and loaded.equal(initial):
            raise DpclError(f"{failure} (there is no tensor for {key}). {WAYS_ON}")
    return trunk


def _explained(create: Callable[[], Trunk], failure: str, cure: str) -> Trunk:
    try:
        return create()
    except Exception as error:  # timm and the hub have no common error class
        if is_out_of_memory(error):
            raise
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise DpclError(f"{failure} ({reason}). {cure}") from None
