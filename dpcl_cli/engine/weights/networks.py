"""Networks from settings, with their first weights."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from dpcl_cli.config import Seg, Ssdp
from dpcl_cli.engine.weights.foreign_files import WAYS_ON, load_fitting, read_foreign, refuse_tar, tensors_in
from dpcl_cli.errors import DpclError
from dpcl_cli.models.deeplab import DeepLabV3Plus
from dpcl_cli.models.light import LightSegmenter
from dpcl_cli.models.projectors import LiteProjector, PaperProjector, Projector
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.models.trunks import IMAGENET_WEIGHTS, PAPER_TRUNKS, Trunk
from dpcl_cli.progress import is_main_process
from dpcl_cli.runs.lineage import version_name_of
from dpcl_cli.runs.versions import WEIGHTS

HUB_FILE_NAMES = ("model.safetensors", "pytorch_model.bin")


def build_projector(settings: Ssdp) -> Projector:
    projector = {"paper": PaperProjector, "lite": LiteProjector}[settings.arch](settings.width, settings.blocks)
    projector.max_gain = settings.max_gain
    return projector


def build_segmenter(trunk: Trunk, settings: Seg, class_count: int, projected: bool) -> Segmenter:
    # As in the release, the paper's trunks read the projector's output as it is.
    normalise = not (projected and settings.projected_crops and settings.backbone in PAPER_TRUNKS)
    pyramid, embed = settings.decoder == "pyramid", settings.contrast.head and settings.contrast.enabled
    if settings.decoder == "light":
        return LightSegmenter(trunk, class_count, settings.decoder_width, normalise, settings.detail_width, embed)
    return DeepLabV3Plus(trunk, class_count, settings.decoder_width, normalise, pyramid, settings.detail_width, embed)


@torch.no_grad()
def copy_decoder(trained: Segmenter, network: Segmenter, with_prototypes: bool) -> None:
    """All but the trunk. The known classes come first, and a new one starts with no weights and no prototype."""
    tensors = trained.state_dict()
    is_same_z = len(trained.embedding) == len(network.embedding)
    skipped = ("trunk.",) if with_prototypes and is_same_z else ("trunk.", "prototype")
    for name, tensor in network.state_dict().items():
        if name in tensors and not name.startswith(skipped):
            own, given = torch.atleast_1d(tensor, tensors[name])
            own[: len(given)], own[len(given) :] = given, 0


def weights_file(settings: Seg) -> Path | None:
    if settings.weights.lower() in ("imagenet", "none"):
        return None
    file = Path(settings.weights).expanduser()
    if (file / WEIGHTS).is_file():
        _refuse_segmenter(file / WEIGHTS)
    if file.is_dir():
        file = next((file / name for name in HUB_FILE_NAMES if (file / name).is_file()), file / HUB_FILE_NAMES[0])
    if not file.is_file():
        raise DpclError(f"There is no weights file {file}. Pass --weights FILE, --weights imagenet or --weights none.")
    refuse_tar(file)
    _refuse_segmenter(file)
    return file


def _refuse_segmenter(file: Path) -> None:
    try:
        with safe_open(file, "pt") as tensors:
            is_segmenter = {"prototypes", "input_gain"} <= {*tensors.keys()}
    except (SafetensorError, OSError):
        return
    if is_segmenter:
        raise DpclError(
            f"{file} is a segmenter that dpcl has trained, and --weights takes a backbone. "
            f"To fine-tune it, replace --weights with: --from {version_name_of(file) or 'RUN:VERSION'}"
        )


def build_trunk(settings: Seg, pretrained: bool, record: Mapping[str, Any] | None = None) -> Trunk:
    """The backbone; if `pretrained`, with the weights that the settings name, or else an error.

    With a version's `record`, it is built as it was for that version.
    """
    file = weights_file(settings) if pretrained else None
    pretrained = pretrained and settings.weights.lower() != "none"
    if settings.backbone not in PAPER_TRUNKS:
        from dpcl_cli.engine.weights.timm_networks import build_timm_trunk  # takes a second

        return build_timm_trunk(settings, pretrained, file, record)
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
