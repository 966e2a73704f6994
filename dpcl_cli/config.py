"""Every setting, typed and documented. The defaults are the paper's, for GTAV and ResNet-50."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

Count = Annotated[int, Field(ge=1)]
CountOrZero = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Side = Annotated[int, Field(ge=16, le=8192)]
Width = Annotated[int, Field(ge=2, le=2048)]
Scale = Annotated[float, Field(ge=0.05, le=8)]
Temperature = Annotated[float, Field(ge=0.01)]
AdaptationMode = Literal["none", "c", "e", "c+e", "tent"]

PAPER_BACKBONES = ("resnet50", "mobilenetv2", "shufflenetv2")
# The names under which DINOv2 is published, and timm's for the same networks.
DINOV2_BACKBONES = {
    f"facebook/dinov2-{size}": f"vit_{size}_patch14_dinov2" for size in ("small", "base", "large", "giant")
}
MAX_INSTANCES = 5  # of a class in an image, for L_ic


def _listed(names: str | int | list[Any]) -> tuple[str, ...]:
    """Each name once, from a list or from a text with commas."""
    parts = map(str, names) if isinstance(names, list) else str(names).split(",")
    return tuple(dict.fromkeys(part.strip() for part in parts if part.strip()))


def three_bands(value: Any) -> tuple[int, ...]:
    """From a list, or from a text with commas. One band is read as grey."""
    numbers = [str(part).strip() for part in (value if isinstance(value, list | tuple) else str(value).split(","))]
    if len(numbers) not in (1, 3) or not all(re.fullmatch("[1-9][0-9]{0,4}", number) for number in numbers):
        raise ValueError("give three band numbers, counted from 1, as in 4,1,2")
    return tuple(map(int, numbers)) * (3 // len(numbers))


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _match_choice_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        choices = get_args(cls.model_fields[str(info.field_name)].annotation)
        if isinstance(value, str) and any(isinstance(choice, str) for choice in choices):
            return value.strip().lower()
        return value


class Photometric(Section):
    brightness: Share = 0.2
    """Brightness changes by up to this fraction: 0.2 means a factor from 0.8 to 1.2."""
    contrast: Share = 0.2
    """Contrast changes by up to this fraction."""
    saturation: Share = 0.2
    """Saturation changes by up to this fraction."""
    hue: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    """Hue shifts by up to this fraction of the colour circle."""
    noise_variance: Share = 0.005
    """Variance of the Gaussian noise that half of the images get, on a [0, 1] scale."""


class Geometric(Section):
    size: Side = 768
    """Side of the square training crop."""
    height: Side | None = None
    """Images are resized to this height before the random scaling. Default: they keep their height."""
    scale: Scale = 1
    """If `height` is not set, images are resized by this factor before the random scaling."""
    min_scale: Scale = 0.5
    """Smallest factor of the random scaling that comes before cropping."""
    max_scale: Scale = 2.0
    """Largest factor of the random scaling."""
    centred: bool = False
    """Crop as the authors' code does: pad small images evenly, and move a crop that overlaps the edge inside."""
    flip: bool = True
    """Mirror half of the crops."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_scale > self.max_scale:
            raise ValueError("min_scale is above max_scale; swap them")
        return self

    def factor(self, frame_height: int) -> float:
        """The factor by which a frame is resized before the random scaling."""
        return self.height / frame_height if self.height else self.scale


class Training(Section):
    steps: Count
    """Optimizer steps."""
    batch_size: Count
    """Samples per step, over all devices."""
    accumulate: Count = 1
    """Gradient accumulation: split each batch into this many passes, to save memory."""
    lr: Positive
    """Learning rate."""
    lr_power: Weight
    """Power of the polynomial decay of the learning rate; 0 keeps it constant."""
    lr_ramp_steps: CountOrZero = 0
    """Warm-up steps, during which the learning rate rises from 0."""
    weight_decay: Weight = 5e-4
    """Weight decay."""
    augment: bool = True
    """Apply the photometric augmentation."""
    photometric: Photometric = Photometric()


class Ssdp(Training):
    steps: Count = 120_000
    batch_size: Count = 2
    lr: Positive = 1e-4
    lr_power: Weight = 0
    arch: Literal["paper", "lite"] = "paper"
    """The projector (SSDP, self-supervised source domain projection). `paper` redraws images; `lite` recolours them."""
    width: Width = 64
    """Channels of the first convolution."""
    blocks: Annotated[int, Field(ge=0, le=64)] = 9
    """Residual blocks."""
    restyle: bool = True
    """Give the features the statistics of the clean image in training, and of the nearest style centres later."""
    max_gain: Annotated[float, Field(ge=1)] | None = None
    """Restyling changes a channel's contrast by at most this factor, so that noise is not amplified."""
    frame_height: Side = 720
    """Height to which images are resized, for training and for the style statistics."""
    frame_width: Side = 1280
    """Width to which images are resized, for training and for the style statistics."""
    bicubic: bool = False
    """Resize images with bicubic interpolation, as the authors' code does, instead of area averaging."""
    geometric: bool = False
    """Train on scaled, mirrored crops (`ssdp.crop`) instead of whole images."""
    crop: Geometric = Geometric()


class Styles(Section):
    clusters: Count = 10
    """Number of style centres (q): the clusters of the source's feature means, and of its feature variances."""
    frames: Count | None = None
    """Number of training images to cluster, spread evenly over the source. Default: all."""


class Contrast(Section):
    warmup_epochs: Weight = 10
    """Epochs of warm-up, before the contrastive losses start."""
    warmup_steps: CountOrZero | None = None
    """The warm-up in steps. If set, it replaces `warmup_epochs`."""
    ramp_steps: CountOrZero = 0
    """Steps after the warm-up during which the weights of the contrastive losses rise from 0."""
    head: bool = False
    """Apply the contrastive losses to a small embedding head on top of z, instead of z itself."""
    pp_weight: Weight = 5
    """Weight of the pixel-to-pixel loss (λ). A weight of 0 turns a loss off."""
    pc_weight: Weight = 1
    """Weight of the pixel-to-class loss."""
    ic_weight: Weight = 1
    """Weight of the instance-to-class loss."""
    div_weight: Weight = 1
    """Weight of the prototypes' divergence loss."""
    temperature: Temperature = 0.1
    """Temperature of the contrastive losses (τ)."""
    pp_pixels: Annotated[int, Field(ge=1, le=4096)] = 30
    """Pixels sampled per class and batch for the pixel-to-pixel loss (n)."""
    pp_hard_share: Share = 0.5
    """Share of the sampled pixels that are taken from misclassified pixels."""
    pp_metric: Literal["js", "ce"] = "js"
    """The distance in the pixel-to-pixel loss: Jensen-Shannon divergence or cross-entropy."""
    pp_diagonal: bool = True
    """In the pixel-to-pixel loss, count a pixel paired with itself as a positive pair."""
    ic_form: Literal["triplet", "infonce"] = "triplet"
    """Form of the instance-to-class loss."""
    ic_margin: Weight = 0.5
    """Margin of the triplet form (ξ)."""
    momentum: Share = 0.999
    """Momentum of the prototypes (γ)."""
    fast_steps: CountOrZero = 100
    """Steps after warm-up during which the prototypes' momentum is 0.7, so that they settle quickly."""

    @property
    def pp_hard_pixels(self) -> int:
        return int(self.pp_pixels * self.pp_hard_share + 1e-3)  # so that 0.333333 of 30 is 10

    @property
    def enabled(self) -> bool:
        return any((self.pp_weight, self.pc_weight, self.ic_weight, self.div_weight))


class Seg(Training):
    steps: Count = 40_000
    batch_size: Count = 8
    lr: Positive = 1e-3
    lr_power: Weight = 0.9
    backbone: str = "resnet50"
    """`resnet50`, `mobilenetv2`, `shufflenetv2`, `facebook/dinov2-small` (or `-base`, `-large`, `-giant`), `timm:…`."""
    weights: str = "imagenet"
    """The backbone's initial weights: `imagenet` (its published weights), `none`, a file, or a model folder."""
    start_from: str = "none"
    """A trained segmenter to fine-tune (`--from`): a version such as `v1`, `RUN:v1` from another run, or `none`."""
    tiles: bool = False
    """For images with a fixed pixel size, such as aerial tiles: resize all by one factor, and also rotate crops."""
    ssdp: str = "auto"
    """The projector: `auto`, `none`, a version such as `v2`, or `RUN:v2` from another run."""
    projected_crops: bool = True
    """Train on the projector's output. If false, the projector is used only for prediction."""
    decoder: Literal["deeplab", "pyramid", "light"] = "deeplab"
    """`pyramid` is DeepLab for small crops. `light` is a linear classifier plus a small branch that reads the image."""
    decoder_width: Width = 256
    """Channels of the decoder. In DeepLab, also the channels of z (the feature map that the classifier reads)."""
    detail_width: Annotated[int, Field(ge=0, le=256)] = 0
    """Channels of a head that refines the output to full resolution, for thin objects. 0 turns it off."""
    aux_weight: Weight = 0.4
    """Weight of the auxiliary head's cross-entropy."""
    dice_weight: Weight = 0
    """Weight of the Dice loss, which scores each class's overlap whatever its size."""
    optimizer: Literal["sgd", "adamw"] = "sgd"
    """SGD with momentum 0.9, or AdamW."""
    head_lr_factor: Positive = 1
    """The head's learning rate is this many times the backbone's."""
    frozen_stages: CountOrZero = 0
    """Freeze this many of the backbone's first stages (blocks, for a transformer)."""
    adapter_rank: Annotated[int, Field(ge=0, le=256)] = 0
    """Train low-rank adapters of this rank on the remaining stages. 0 trains the stages' own weights."""
    cached_views: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Cache a frozen transformer's features for this many augmented images, and train on those. 0 turns it off."""
    reduce_frames: bool = False
    """Cache smaller copies of large images and crop from the copies, which is much faster."""
    frozen_statistics: bool = False
    """The whole backbone keeps its pretrained batch-norm statistics."""
    class_uniform_share: Share = 0.5
    """Share of each epoch's crops that are drawn evenly over the classes."""
    whole_tiles: bool = False
    """Take class centroids only from whole 1024-pixel tiles (if there are any), as the authors' code does."""
    class_balance: Share = 0
    """Cross-entropy weights each class by 1 / (pixel count)^class_balance. 0 weights all classes equally."""
    crop: Geometric = Geometric()
    contrast: Contrast = Contrast()

    @field_validator("start_from", mode="before")
    @classmethod
    def _as_name(cls, name: Any) -> Any:
        text = str(name).strip()
        return "none" if text.lower() == "none" else text if isinstance(name, str | int) else name

    @property
    def has_prototypes(self) -> bool:
        """The light decoder predicts with them, even if no loss needs them."""
        return self.contrast.enabled or self.decoder == "light"

    @field_validator("backbone")
    @classmethod
    def _check_backbone(cls, name: str) -> str:
        if name.lower() in PAPER_BACKBONES:
            return name.lower()
        if (published := name.lower().removeprefix("timm:hf-hub:")) in DINOV2_BACKBONES:
            return published
        if not re.fullmatch(r"timm:\S.*", name):
            raise ValueError(
                f"choose {', '.join([*PAPER_BACKBONES, *DINOV2_BACKBONES])} or timm:NAME, and give a downloaded copy "
                "with --weights"
            )
        return name


class Tta(Section):
    mode: AdaptationMode = "none"
    """Test-time adaptation: contrastive (`c`), entropy (`e`), both, or `tent`."""
    steps: Annotated[int, Field(ge=1, le=1000)] = 1
    """Gradient steps per image."""
    step_size: Positive | None = None
    """Size of each gradient step, as in the paper. Default: 15 for `c`, 1 for `e` and `c+e`."""
    grey_levels: Positive | None = None
    """Instead of `step_size`, change the projection by this many 8-bit grey levels per step (root mean square)."""
    tent_lr: Positive = 1e-3
    """Step size of `tent`."""
    pixels: Annotated[int, Field(ge=1, le=4096)] = 1000
    """Pixels sampled per class."""
    min_pixels: Count | None = None
    """Classes with fewer pixels are left out of the pixel-to-pixel loss. Default: 6 for `c`, 11 for `c+e`."""
    temperature: Temperature = 1
    """Temperature of the pixel-to-pixel loss in adaptation."""


class Predict(Section):
    height: Side | None = None
    """Resize images to this height for the network. Default: their dataset's `eval_height`, if any."""
    aspect_ratio: Annotated[float, Field(ge=0.001, le=1000)] | None = None
    """If set, every image is resized to the area of an image with `height` and this ratio of width to height."""
    tiles: bool = False
    """Predict as if the model had been trained with `seg.tiles`."""
    scale: Annotated[float, Field(ge=0.01, le=512)] | None = None
    """Resize every image by this factor instead of to a height. Default: with tiles, the factor used in training."""
    bands: tuple[int, ...] | None = None
    """The three bands to read, counted from 1. Default: those that the model was trained on."""
    edge_aware: bool = False
    """Upsample the prediction so that it follows the edges in the image's colours."""
    flip: bool = False
    """Average with the prediction for the mirrored image."""
    original_share: Share = 0
    """Weight of the original image in the prediction. The projected image gets the remaining weight."""
    fuse: bool = True
    """Average the class probabilities from the classifier with those from the class prototypes."""
    linear_share: Share = 0.5
    """With the `light` decoder, the weight of the linear classifier and the prototypes in the prediction."""
    max_pixels: Annotated[int, Field(ge=4096)] = 2048 * 2048
    """Larger images are projected in strips and segmented in overlapping windows of half this area."""

    @field_validator("bands", mode="before")
    @classmethod
    def _split_bands(cls, value: Any) -> Any:
        return None if value is None else three_bands(value)


class Evaluate(Section):
    targets: tuple[str, ...] = ()
    """Datasets to score. Default: every dataset except the source, or the source if there is no other."""
    protocol: Literal["auto", "paper", "full"] = "auto"
    """How images are scored. `auto` means `full` if `predict.flip` is on, and `paper` otherwise."""
    bicubic: bool = False
    """With the `paper` protocol, resize Mapillary's images with bicubic interpolation, as the authors' code does."""
    limit: Count | None = None
    """Score only this many images of each target, starting with the first."""

    @field_validator("targets", mode="before")
    @classmethod
    def _split_names(cls, names: Any) -> Any:
        return _listed(names) if isinstance(names, str | int | list) else names


class Runtime(Section):
    device: str = "auto"
    """`auto`, `cpu`, `cuda`, `cuda:N`, or `mps` for Apple's GPU."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """`auto` is mixed precision where the hardware gains from it."""
    workers: Annotated[int, Field(ge=0, le=256)] | None = None
    """Threads that read data, per process. Default: by the number of cores."""
    compile: bool = False
    """Use `torch.compile` in training."""
    cpu_kernels: bool = True
    """On a CPU, use dpcl's faster kernels in place of some of torch's. The results differ only by rounding."""
    cache_gb: Weight = 4
    """Disk limit in GB for `seg.cached_views`. The same limit applies to each source's `seg.reduce_frames` copies."""
    log_every: Count = 20
    """Steps between writes of `metrics.jsonl`, which holds every step."""
    validate_every: Count = 4000
    """Steps between validations. Each saves sample pictures and scores the segmenter on the validation split."""
    validate_frames: CountOrZero = 200
    """Number of validation images to score, spread evenly over the split."""
    checkpoint_every: Count = 2000
    """Steps between checkpoints."""
    checkpoint_minutes: Positive = 10
    """Longest time between checkpoints."""
    tensorboard: bool = False
    """Also write TensorBoard events."""


class PerSource(Section):
    shares: tuple[Positive, ...] = ()
    """Each source's share of the samples, as in `[2, 1]`. Default: by image count, but at least 1/(sources + 1)."""
    scales: tuple[Scale, ...] = ()
    """An extra resize factor for each source when training the segmenter. Default: 1."""
    cached_views: tuple[Annotated[int, Field(ge=1, le=100_000)], ...] = ()
    """Each source's number of cached views. Default: its share of `seg.cached_views`."""

    @field_validator("*", mode="before")
    @classmethod
    def _split_numbers(cls, numbers: Any) -> Any:
        return str(numbers).split(",") if isinstance(numbers, str | int | float) else numbers or ()


class Settings(Section):
    source: str | None = None
    """The dataset to train on, or several, as in `a,b`. Default: the first one prepared with a training split."""
    val_share: Annotated[float, Field(ge=0, lt=1)] = 0
    """If the source has only one split, validate on this share of it and train on the rest."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Seed of every random choice."""
    per_source: PerSource = PerSource()
    ssdp: Ssdp = Ssdp()
    styles: Styles = Styles()
    seg: Seg = Seg()
    tta: Tta = Tta()
    predict: Predict = Predict()
    evaluate: Evaluate = Evaluate()
    runtime: Runtime = Runtime()

    @field_validator("source", mode="before")
    @classmethod
    def _join_names(cls, names: Any) -> Any:
        return ",".join(_listed(names)) or None if isinstance(names, str | int | list) else names

    @property
    def protocol(self) -> str:
        if self.evaluate.protocol != "auto":
            return self.evaluate.protocol
        return "full" if self.predict.flip else "paper"
