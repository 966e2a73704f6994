"""The rules of `--recipe auto`: pure functions from the source's fingerprint and the machine to settings.

For the default backbone, `light_rules.py` replaces most of these rules.
"""

import math
from dataclasses import dataclass
from statistics import median_low

from dpcl_cli.data.prepared.fingerprint import Fingerprint
from dpcl_cli.recipes import Values, flatten

FEW_CLASSES = 8
THIN_PIXELS = 5  # about z's stride
CPU_CROP, GPU_CROP = 224, 448  # whole windows of TinyViT, and whole patches of DINOv2
MIN_STEPS = 200
LARGE_AREA = 3_000_000  # of a frame whose decoding would hold up the training
MAX_TILE_SCALE = 2  # the time for a scene grows with its square
VAL_SHARE = 0.1
KNOWN_SCALE = "this matches training; for tiles of a larger scene, add --tiles"


@dataclass(frozen=True)
class Choice:
    topic: str
    outcome: str
    reason: str
    values: Values
    """The first is the one that `outcome` states."""


def backbone(is_pretrained: bool) -> Choice:
    name, reason = "facebook/dinov2-small", "its features generalise to other domains (Apache-2.0)"
    if not is_pretrained:
        name, reason = "timm:tiny_vit_5m_224", "a small network learns fastest from random weights"
    return Choice("backbone", name, reason, {"seg.backbone": name})


def tiles() -> Choice:
    reason = "the files state their pixel size, so all images are resized by one factor; --no-tiles turns this off"
    return Choice("tiles", "yes", reason, {"seg.tiles": True})


def tuning(strides: tuple[int, ...], has_attention: bool, is_pretrained: bool, rank: int | None = None) -> Choice:
    """`rank` is the adapter rank, if the user set one."""
    early = sum(stride <= 8 for stride in strides[:-1])
    if rank is None:
        rank = 32 if has_attention else 0
    if not is_pretrained:
        outcome, reason, own = "all layers", "the weights are random", {"lr": 2e-3}
    elif len(set(strides)) == 1 and has_attention:
        outcome, reason = "adapters on every block", "adapters preserve what the backbone learned in pretraining"
        own = {"adapter_rank": rank, "lr": 2e-4 if rank else 2e-5, "head_lr_factor": 5 if rank else 50}
    else:
        outcome = f"{'adapters' if rank else 'layers'} after stage {early}"
        reason = "the early stages would overfit to the source, and are the slowest to train"
        own = {
            "frozen_stages": early,
            "adapter_rank": rank,
            "lr": 2e-3 if rank else 2e-4,
            "head_lr_factor": 1 if rank else 10,
        }
    shared = {"frozen_statistics": is_pretrained, "optimizer": "adamw", "weight_decay": 0.01}
    return Choice("training", outcome, reason, flatten({"seg": own | shared}))


def crop(data: Fingerprint, on_gpu: bool, is_hurried: bool) -> Choice:
    side, reason = CPU_CROP, "larger crops would be slow on a CPU"
    if on_gpu:
        is_small = min(data.height, data.width) <= 1.5 * CPU_CROP
        side, reason = (
            (CPU_CROP, "the images are small") if is_small else (GPU_CROP, "a GPU is fast enough for large crops")
        )
    if is_hurried:
        side, reason = side // 2, f"a larger crop would leave fewer than {MIN_STEPS} steps"
    if data.is_tiles and MAX_TILE_SCALE * min(data.height, data.width) < 8 / 7 * CPU_CROP:
        side, reason = CPU_CROP // 2, "the tiles are small"
    return Choice("crop", f"{side}×{side}", reason, {"seg.crop.size": side})


def scale(data: Fingerprint, crop_side: int, on_gpu: bool) -> Choice:
    """As small as the thinner classes allow: that gives a crop the most context."""
    thinner = thinner_classes(data)
    wanted, limit = (12, 2048 * 2048) if on_gpu else (6, 1024 * 2048)
    factor, reason = min(wanted / thinner, 1), f"the thinner classes are {thinner:.1f} pixels wide"
    reason += f", and {wanted} are enough" if factor < 1 else ", so images are not shrunk"
    if factor > (largest := math.sqrt(limit / data.area)):
        factor, reason = largest, "larger images would be slow to predict"
    return scaled(data, crop_side, factor, reason, (0.7, 1.5))


def thinner_classes(data: Fingerprint) -> float:
    """The thickness at the lower quartile."""
    return data.thicknesses[len(data.thicknesses) // 4] if data.thicknesses else math.inf


def is_thin(data: Fingerprint, height: int) -> bool:
    """Whether most classes are thin in frames of this height."""
    return bool(data.thicknesses) and median_low(data.thicknesses) * height / data.height < THIN_PIXELS


def scaled(data: Fingerprint, crop_side: int, factor: float, reason: str, limits: tuple[float, float]) -> Choice:
    """Resize by `factor`, but keep frames a little larger than a crop. Training varies the scale within `limits`."""
    if data.is_tiles and factor > MAX_TILE_SCALE:
        factor, reason = MAX_TILE_SCALE, "with a larger factor, a scene would be slow to predict"
    if factor < (smallest := 8 / 7 * crop_side / min(data.height, data.width)):
        factor, reason = smallest, "the regions are large, so images only need to be a little larger than a crop"
        reason = "the images must be a little larger than a crop" if factor > 1 else reason
    varied = {"min_scale": limits[0], "max_scale": limits[1]}
    if data.is_tiles:
        factor = min(max(round(factor, 2), 0.05), 8)
        return Choice("scale", f"×{factor:g}", reason, flatten({"seg.crop": {"scale": factor, **varied}}))
    height = min(max(round(data.height * factor), 16), 8192)
    outcome = f"{data.width}×{data.height} to {round(data.width * height / data.height)}×{height}"
    return Choice("scale", outcome, reason, flatten({"seg.crop": {"height": height, **varied}}))


def decoder(data: Fingerprint, height: int, on_gpu: bool) -> Choice:
    values = {"detail_width": 0, "decoder": "pyramid", "decoder_width": 192 if on_gpu else 64}
    outcome, reason = "at quarter resolution", f"most classes are over {THIN_PIXELS} pixels wide"
    if is_thin(data, height):
        outcome, reason = "at full resolution", f"most classes are under {THIN_PIXELS} pixels wide"
        values["detail_width"] = 32
    return Choice("decoder", outcome, reason, flatten({"seg": values}))


def balance(data: Fingerprint, is_detailed: bool, uniform_share: float = 1) -> Choice:
    rarest = f"the rarest class has {min(data.shares):.2%} of the pixels"
    values = {"class_balance": 0.5, "class_uniform_share": uniform_share, "dice_weight": 1}
    if min(data.shares) < 0.02 and not is_detailed:
        return Choice(
            "class balance", "Dice loss, class weights and crops sampled by class", rarest, flatten({"seg": values})
        )
    reason = "class weights would thicken thin lines" if is_detailed else rarest
    return Choice("class balance", "Dice loss", reason, {"seg.class_balance": 0, "seg.dice_weight": 1})


def jitter(data: Fingerprint, height: int) -> Choice:
    is_fine = bool(data.thicknesses) and data.thicknesses[0] * height / data.height < THIN_PIXELS
    has_many = len(data.shares) > FEW_CLASSES
    values = {"noise_variance": 0.0003 if is_fine else 0.005, "hue": 0.05 if has_many else 0.1}
    causes = {"noise would hide the thinnest class": is_fine, "colour helps to distinguish many classes": has_many}
    reasons = [reason for reason, applies in causes.items() if applies]
    outcome = "milder than in the paper" if reasons else "as in the paper"
    reason = ", and ".join(reasons) or "there are few classes, and none is thin"
    return Choice("colour jitter", outcome, reason, flatten({"seg.photometric": values}))


def contrast(data: Fingerprint, on_gpu: bool) -> Choice:
    share, outcome, reason = (
        1.0,
        "at the paper's weights",
        f"they help most with few classes, and the source has {len(data.shares)}",
    )
    if len(data.shares) > FEW_CLASSES:
        share, outcome = (0.2, "at a fifth of the paper's weights") if on_gpu else (0, "none")
        effect = "would outweigh the segmentation loss" if on_gpu else "do not help in a short training"
        reason = f"with {len(data.shares)} classes they {effect}"
    weights = {"pp_weight": 5 * share, "pc_weight": share, "ic_weight": share, "div_weight": share}
    return Choice(
        "contrastive losses", outcome, reason, flatten({"seg.contrast": weights | {"head": True, "momentum": 0.95}})
    )


def projector(data: Fingerprint) -> Choice:
    height, width = (min(max(side, 16), 112) for side in (data.height, data.width))
    values = {
        "seg": {"ssdp": "auto", "projected_crops": False},
        "ssdp": {"arch": "lite", "width": 16, "blocks": 2, "frame_height": height, "frame_width": width}
        | {"max_gain": 1.5, "lr": 2e-3, "lr_power": 0.9, "weight_decay": 0},
        "styles": {"clusters": 1, "frames": 64},
    }
    reason = "a small one trains in seconds, and serves `dpcl project` and any predict.original_share below 1"
    return Choice("projector", "lite", reason, flatten(values))


def projector_steps(affordable: float, processes: int) -> Choice:
    steps = min(max(round(affordable), 20), 150)
    values = {"ssdp.steps": steps, "ssdp.batch_size": max(2, processes)}
    return Choice(
        "projector steps", str(steps), "the projector gets 2% of the time, and learns little after 150 steps", values
    )


def prediction(data: Fingerprint, height: int) -> Choice:
    values = {"flip": True, "fuse": False, "original_share": 0.5}
    if data.is_tiles:  # the projector has seen a mosaic only much reduced
        return tile_prediction(values | ({"original_share": 1} if data.parts > 4 * data.frames else {}))
    outcome = f"images are resized to a height of {height}"
    return Choice("prediction", outcome, KNOWN_SCALE, flatten({"predict": {"height": height} | values}))


def tile_prediction(values: Values) -> Choice:
    reason = "a larger image covers a larger area, so it is predicted in windows"
    return Choice("prediction", "at the same scale as in training", reason, flatten({"predict": values}))


def no_mirroring(evidence: str) -> Choice:
    return Choice("mirroring", "off", evidence, {"seg.crop.flip": False, "predict.flip": False})


def reduce_frames() -> Choice:
    reason = "decoding a whole photo for each crop would be slow"
    return Choice("large images", "shrunk once and cached", reason, {"seg.reduce_frames": True})


def batch(size: int, reason: str) -> Choice:
    return Choice("batch size", str(size), reason, {"seg.batch_size": size})


def crops_that_fit(tried: int, peak_bytes: int, resting_bytes: int, free_bytes: int) -> int:
    """On one GPU, from the peak with a batch of `tried` and the memory between steps. A power of two, up to 16."""
    room = (0.8 * free_bytes - resting_bytes) / max(peak_bytes - resting_bytes, 1) * tried
    return max(min(2 ** int(math.log2(max(room, 1))), 16), tried)


def default_minutes(data: Fingerprint, seconds_per_step: float, on_gpu: bool, is_fine_tuning: bool = False) -> int:
    """More frames take more steps to learn, though far from in proportion."""
    steps = max((25 if is_fine_tuning else 100) * math.sqrt(data.parts), 500) * (3 if on_gpu else 1)
    return min(math.ceil(steps * seconds_per_step / 60), 240 if on_gpu else 60)


def warm_up(steps: int) -> Choice:
    start = min(max(steps // 20, 1), 500)
    contrastive = {"warmup_steps": start, "ramp_steps": steps // 5, "fast_steps": start}
    values = flatten({"seg": {"lr_ramp_steps": start, "contrast": contrastive}})
    return Choice(
        "warm-up",
        f"{start} steps",
        "5% of the steps (500 at most), so that the untrained layers do not disturb the backbone",
        values,
    )
