"""What is timed. Each case sets up the plain or the fast version of one piece of work, and returns it."""

import random
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import small_models, untrained
from benchmarks.plain import losses as plain_losses
from benchmarks.plain import networks as plain_networks
from benchmarks.plain import training as plain_training
from benchmarks.scenes import GTAV_SIZE, STUFF, street_scene, write_gtav
from benchmarks.small_models import STREETS
from benchmarks.untrained import CLASSES, FRAME, Work
from dpcl_cli.config import PAPER_BACKBONES, Contrast, Seg, Settings, Ssdp
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, class_colors
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.sampling.instances import rank_instances
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.method.multi_level import contrastive_losses, weighted_sum
from dpcl_cli.method.pixel_to_pixel import pixel_to_pixel
from dpcl_cli.method.prototypes import Prototypes
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.prepare import prepare

WIDTH, CROP = 256, 768


class Case(NamedTuple):
    title: str
    plain: Callable[[torch.device], Work]
    fast: Callable[[Compute], Work]
    target: float | None = None
    """The ratio to reach."""
    is_plain_tuned: bool = False
    """The plain side is no plain reading but another runtime or setting, and gets our allocator too."""


def _paper(backbone: str, **projector: Any) -> Settings:
    return Settings(ssdp=Ssdp(**projector), seg=Seg(backbone=backbone, batch_size=2))


def _as_tensor(pixels: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(pixels).to(device).permute(0, 3, 1, 2).contiguous() / 127.5 - 1


def plain_frame(backbone: str, device: torch.device) -> Work:
    projector, segmenter = plain_networks.Projector().to(device), plain_networks.Segmenter(backbone).to(device).eval()
    centres, prototypes = torch.rand(2, 10, 128, device=device), torch.rand(CLASSES, WIDTH, device=device)
    pixels = street_scene(0, FRAME)[0][None]

    @torch.no_grad()
    def work() -> object:
        projected = projector.to_source(_as_tensor(pixels, device), *centres)
        return plain_networks.predict(segmenter, prototypes, projected).cpu()

    return work


def _crops(batch_size: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    images, labels = zip(*(street_scene(seed, (side, side)) for seed in range(batch_size)), strict=True)
    return np.stack(images), np.stack(labels)


def plain_step(backbone: str, device: torch.device) -> Work:
    projector, segmenter = plain_networks.Projector().to(device), plain_networks.Segmenter(backbone).to(device)
    optimizer = torch.optim.SGD(segmenter.parameters(), 1e-3, momentum=0.9, weight_decay=5e-4)
    prototypes, (images, labels) = torch.rand(CLASSES, WIDTH, device=device), _crops(2, CROP)
    batch = _as_tensor(images, device), _as_tensor(images, device), torch.from_numpy(labels).to(device).long()
    return lambda: plain_training.step(projector, segmenter, optimizer, prototypes, batch, STUFF)


def _loss_inputs(device: torch.device) -> tuple[torch.Tensor, np.ndarray, torch.Tensor, torch.Tensor]:
    z, labels = torch.rand(8, WIDTH, 192, 192, device=device), _crops(8, 192)[1]
    predicted = torch.from_numpy(np.roll(labels, 2, axis=2)).to(device).long()
    return z, labels, predicted, torch.rand(CLASSES, WIDTH, device=device)


def plain_contrast(device: torch.device) -> Work:
    z, labels, predicted, prototypes = _loss_inputs(device)
    z.requires_grad_()

    def work() -> object:
        terms, _ = plain_losses.contrastive_losses(
            z, torch.from_numpy(labels).to(device).long(), predicted, prototypes, STUFF
        )
        return torch.autograd.grad(plain_losses.total(terms), z)

    return work


def fast_contrast(compute: Compute) -> Work:
    z, labels, predicted, vectors = _loss_inputs(compute.device)
    z = z.contiguous(memory_format=torch.channels_last).requires_grad_()
    prototypes, settings = Prototypes(vectors, torch.full((CLASSES,), 1000, device=compute.device)), Contrast()

    def work() -> object:
        maps = (labels, np.stack([rank_instances(label, STUFF) for label in labels]))
        terms, _ = contrastive_losses(
            z, *(compute.upload(one).long() for one in maps), predicted, prototypes, 0.999, settings
        )
        return torch.autograd.grad(weighted_sum(terms, settings), z)

    return work


def plain_adaptation_loss(device: torch.device) -> Work:
    features = torch.rand(CLASSES * 1000, WIDTH, device=device, requires_grad=True)
    classes = torch.arange(CLASSES, device=device).repeat_interleave(1000)
    return lambda: torch.autograd.grad(plain_losses.pixel_to_pixel(features, classes, 1), features)


def fast_adaptation_loss(compute: Compute) -> Work:
    features = torch.rand(CLASSES * 1000, WIDTH, device=compute.device, requires_grad=True)
    valid = torch.ones(len(features), dtype=torch.bool, device=compute.device)
    return lambda: torch.autograd.grad(pixel_to_pixel(features, [1000] * CLASSES, valid, 1), features)


SAMPLES_PER_CALL = 10


def plain_samples(device: torch.device) -> Work:
    torch.set_num_threads(1)
    random.seed(0)
    root, colors = write_gtav(Path(tempfile.mkdtemp()), 2, GTAV_SIZE), class_colors(CITYSCAPES_CLASSES).tolist()
    files = (root / "images" / "00000.png", root / "labels" / "00000.png")
    return lambda: [plain_training.sample(*files, colors)[2].sum() for _ in range(SAMPLES_PER_CALL)]


def fast_samples(compute: Compute) -> Work:
    import cv2

    cv2.setNumThreads(1)
    run = Run.at(Path(tempfile.mkdtemp()))
    prepare(run, "gtav", write_gtav(Path(tempfile.mkdtemp()), 2, GTAV_SIZE))
    samples, numbers = (
        SegmenterSamples(open_dataset(run, "gtav"), Seg(), seed=0, feature_pixels=range(0, 768, 4)),
        count(),
    )
    samples.cache.fits = False  # as with all of GTAV
    return lambda: [samples(next(numbers))["label"].sum() for _ in range(SAMPLES_PER_CALL)]


CASES = {
    **{
        f"frame-{name}": Case(
            f"Project and segment 1024×512, {name}",
            partial(plain_frame, name),
            partial(untrained.frame, _paper(name)),
            target=3,
        )
        for name in PAPER_BACKBONES
    },
    "frame-lite": Case(
        "The paper's projector against `lite`, mobilenetv2",
        partial(plain_frame, "mobilenetv2"),
        partial(untrained.frame, _paper("mobilenetv2", arch="lite", width=16, blocks=2)),
        target=15,
    ),
    **{
        f"step-{name}": Case(
            f"Training step, 2×768×768, {name}",
            partial(plain_step, name),
            partial(untrained.step, _paper(name)),
            target=3,
        )
        for name in PAPER_BACKBONES
    },
    "contrast": Case("Contrastive losses, 8×256×192×192", plain_contrast, fast_contrast, target=25),
    "adaptation": Case("Pixel-to-pixel loss, 19,000 pixels", plain_adaptation_loss, fast_adaptation_loss, target=8),
    "samples": Case(f"{SAMPLES_PER_CALL} GTAV-size training samples, one core", plain_samples, fast_samples, target=10),
    "streets-step": Case("`streets` training step", small_models.plain_step, partial(untrained.step, STREETS)),
    "streets-compile": Case(
        "Training step: eager against `runtime.compile`",
        lambda device: untrained.step(STREETS, Compute(device)),
        partial(untrained.step, STREETS, compile=True),
        is_plain_tuned=True,
    ),
    "streets-frame": Case(
        "Segment 1024×512: onnxruntime against `dpcl`",
        partial(small_models.exported_frame, None, False),
        partial(untrained.frame, STREETS),
        is_plain_tuned=True,
    ),
    "streets-int8": Case(
        "Fixed-size export: float32 against `--int8`",
        partial(small_models.exported_frame, FRAME, False),
        partial(small_models.exported_frame, FRAME, True),
        is_plain_tuned=True,
    ),
}
