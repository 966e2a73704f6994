"""The rules for a pretrained plain transformer under the light decoder, which is the default.

They replace the rules in `rules.py` on the same topics.
"""

import math

from dpcl_cli.config import Seg, Settings
from dpcl_cli.data.prepared.fingerprint import Fingerprint
from dpcl_cli.data.sampling.views import view_limit
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.recipes import Values, flatten
from dpcl_cli.stages.auto import rules
from dpcl_cli.stages.auto.rules import FEW_CLASSES, THIN_PIXELS, Choice

COMFORTABLE_PIXELS = 20  # across a class: a patch and a half
CPU_AREA, GPU_AREA = 240_000, 480_000
WHOLE_AREA = 780_000  # a larger frame would be predicted in windows
TWO_PASS_AREA = 100_000
CROPS_PER_VIEW, MAX_VIEWS_PER_FRAME, MAX_VIEWS = 8, 20, 100_000
MIN_VIEWS_ON_DISK = 30  # with room for fewer, a cache would hide most of the source


def scale(data: Fingerprint, crop_side: int, on_gpu: bool) -> Choice:
    """Frames may also be enlarged, because the backbone sees about one class in each patch."""
    area, thinner = data.area, rules.thinner_classes(data)
    factor, reason = COMFORTABLE_PIXELS / thinner, f"the thinner classes are {thinner:.1f} pixels wide"
    if factor > (affordable := math.sqrt((GPU_AREA if on_gpu else CPU_AREA) / area)):
        # Thin lines must survive, even if that costs more.
        visible = min(6 / thinner, 1, math.sqrt((2048 * 2048 if on_gpu else WHOLE_AREA) / area))
        factor, reason = max(affordable, visible), f"{reason}, and larger images would be slow"
    return rules.scaled(data, crop_side, factor, reason, (0.8, 1.25))


def decoder(data: Fingerprint, height: int) -> Choice:
    values = {"decoder": "light", "decoder_width": 32, "aux_weight": 1, "detail_width": 0}
    outcome, reason = "light", "a small decoder overfits less to the source"
    if rules.is_thin(data, height):
        outcome, reason = "light, at full resolution", f"most classes are under {THIN_PIXELS} pixels wide"
        values["detail_width"] = 32
    return Choice("decoder", outcome, reason, flatten({"seg": values}))


def tuning(data: Fingerprint, height: int, blocks: int, is_hurried: bool, given: Values) -> Choice:
    """It builds on the adapters' rank and the frozen blocks, if the user has `given` them."""
    rank, frozen = given.get("seg.adapter_rank"), given.get("seg.frozen_stages")
    adapts, reason = True, "with a few large classes, adapters generalise better than a frozen backbone"
    if rank is not None:
        adapts, reason = rank > 0, "you set seg.adapter_rank"
    elif frozen is not None:
        adapts, reason = frozen < blocks, "you set seg.frozen_stages"
    elif len(data.shares) > FEW_CLASSES:
        adapts, reason = False, f"with {len(data.shares)} classes, adapters would overfit to the source"
    elif rules.is_thin(data, height):
        adapts, reason = False, "thin classes depend on the decoder, and a frozen backbone leaves time for more steps"
    elif is_hurried:
        adapts, reason = False, f"adapters would leave fewer than {rules.MIN_STEPS} steps"
    adapted = max(blocks // 3, 1) if adapts else 0
    outcome = f"adapters on the last {adapted} blocks" if adapts else "only the decoder"
    values = {"frozen_stages": blocks - adapted, "adapter_rank": 16 if adapts else 0, "lr": 1e-3, "head_lr_factor": 2}
    if (
        not adapts and frozen is not None and frozen < blocks
    ):  # the adapters' learning rate would wipe out the pretraining
        values |= {"lr": 2e-5, "head_lr_factor": 100}
    return Choice("training", outcome, reason, flatten({"seg": values | {"optimizer": "adamw", "weight_decay": 0.01}}))


def jitter() -> Choice:
    reason = "stronger jitter did not help, and noise would hide thin classes"
    return Choice(
        "colour jitter", "as in the paper, with less noise", reason, {"seg.photometric.noise_variance": 0.0003}
    )


def contrast() -> Choice:
    weights = {"pp_weight": 0, "pc_weight": 0, "ic_weight": 0, "div_weight": 0, "momentum": 0.98}
    reason = "they gave no measurable gain with this backbone"
    return Choice("contrastive losses", "off (class prototypes are kept)", reason, flatten({"seg.contrast": weights}))


def prediction(data: Fingerprint, height: int) -> Choice:
    linear_share = 0.7 if len(data.shares) > FEW_CLASSES else 0.5  # as in `tuning`, less is learned
    values = {"edge_aware": True, "original_share": 1, "linear_share": linear_share}
    if data.is_tiles:
        return rules.tile_prediction(values)
    ratio = round(data.width / data.height, 3)
    if height * height * ratio <= TWO_PASS_AREA:  # so that its projection is worth a second pass
        values["original_share"] = 0.5
    size = {"height": height, "aspect_ratio": min(max(ratio, 0.001), 1000)}
    outcome = f"images are resized to the area of {round(height * ratio)}×{height}"
    return Choice("prediction", outcome, rules.KNOWN_SCALE, flatten({"predict": size | values}))


def can_cache(settings: Seg, patch: int) -> bool:
    """Whether the settings, including the user's, allow cached features."""
    return bool(settings.frozen_stages) and not settings.projected_crops and settings.crop.size % patch == 0


def views_on_disk(data: Fingerprint, settings: Settings, trunk: Trunk) -> float:
    """How many cached views fit in `runtime.cache_gb`."""
    crop = settings.seg.crop
    pixels = data.height * data.width * (crop.factor(data.height) * crop.max_scale) ** 2
    if data.is_tiles and trunk.max_pixels:
        pixels = min(pixels, view_limit(settings.seg, trunk.max_pixels))
    patches = pixels / trunk.strides[-1] ** 2
    view_bytes = 4 * trunk.channels[-1] * patches  # two blocks' tokens, in float16
    return 1e9 * settings.runtime.cache_gb / view_bytes


def cached_views(data: Fingerprint, most: float) -> Choice:
    count = max(min(int(most), MAX_VIEWS_PER_FRAME * data.parts, MAX_VIEWS), 1)
    reason = "their frozen features are computed once instead of at every step"
    return Choice("cache", f"{count:,} augmented images", reason, {"seg.cached_views": count})


def caching_share(data: Fingerprint, settings: Seg) -> float:
    """The share of training time spent on caching. With many classes, more frames help more than more steps."""
    return 0.75 if len(data.shares) > FEW_CLASSES and not settings.adapter_rank else 0.25
