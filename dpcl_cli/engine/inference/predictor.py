"""The one path from an image to its classes: project, adapt, fuse, upsample."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dpcl_cli.allocator import hand_back_large_blocks
from dpcl_cli.config import Predict, Tta
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.hardware.compute import Compute, to_signed
from dpcl_cli.engine.inference.strips import project_in_strips
from dpcl_cli.engine.inference.windows import fade, windows
from dpcl_cli.method.adaptation import adaptation_loss, image_step
from dpcl_cli.method.fusion import fused_probabilities
from dpcl_cli.method.projection import project_to_source
from dpcl_cli.method.prototypes import Prototypes
from dpcl_cli.method.style import Style
from dpcl_cli.models.deeplab import DeepLabV3Plus, Segmentation
from dpcl_cli.models.layers import fold_batch_norms
from dpcl_cli.models.projectors import PaperProjector, Projector

Network = Callable[[Tensor], Segmentation]
FP16_LOSS_SCALE = 1024
MAX_UPSAMPLED_VALUES = 2**26


@dataclass(frozen=True)
class Projection:
    """8-bit RGB in, the segmenter's input out. The projector and the centres are on the device."""

    projector: Projector | None
    centres: Style | None
    compute: Compute
    max_pixels: int

    def __call__(self, pixels: np.ndarray) -> Tensor:
        return self.of_image(self.upload(pixels))

    def upload(self, pixels: np.ndarray) -> Tensor:
        if math.prod(pixels.shape[:2]) > self.max_pixels:
            hand_back_large_blocks()
        return to_signed(self.compute.upload(pixels[None]))

    def of_image(self, image: Tensor) -> Tensor:
        if self.projector is None:
            return image
        with torch.no_grad(), self.compute.autocast():
            if isinstance(self.projector, PaperProjector) and math.prod(image.shape[2:]) > self.max_pixels:
                return project_in_strips(self.projector, image, self.centres, self.max_pixels // 8)
            return project_to_source(self.projector, image, self.centres)


class Predictor:
    """Works on copies of `segmenter`, so neither prediction nor adaptation can change it."""

    def __init__(self, projection: Projection, segmenter: DeepLabV3Plus, settings: Predict, seed: int) -> None:
        self.projection, self.segmenter, self.settings, self.seed = projection, segmenter, settings, seed
        self.compute = projection.compute
        folded = copy.deepcopy(segmenter).eval()
        fold_batch_norms(folded)
        fuse = settings.fuse and bool(folded.prototype_batches.any())
        self.network = self.compute.place_frozen(folded)
        self.prototypes = Prototypes(folded.prototypes, folded.prototype_batches) if fuse else None
        original = settings.original_share if projection.projector else 1
        self.shares = {view: share for view, share in (("projected", 1 - original), ("original", original)) if share}

    def project(self, pixels: np.ndarray, height: int | None = None) -> Tensor:
        """The views that the segmenter reads, at `predict.height`, else at `height`, else at the image's own size."""
        if height := self.settings.height or height:
            pixels = resize_image(pixels, (height, max(round(pixels.shape[1] * height / pixels.shape[0]), 1)))
        return self.views(self.projection.upload(pixels))

    def views(self, image: Tensor) -> Tensor:
        """Its projection, the image itself, or both as a batch."""
        views = [self.projection.of_image(image) if view == "projected" else image for view in self.shares]
        return torch.cat(views) if len(views) > 1 else views[0]

    def classify(self, image: Tensor, size: tuple[int, ...], variants: Sequence[Tta]) -> Iterator[Tensor]:
        """A map of class indices for each variant. Neighbours of one mode with rising step counts share their steps."""
        mode, steps_taken = None, 0
        network: Network
        for tta in variants:
            if tta.mode != mode or tta.steps < steps_taken:
                mode, steps_taken, adapted, network = tta.mode, 0, image, self.network
                trajectory = self.adapt(image, tta)
            while mode != "none" and steps_taken < tta.steps:
                (adapted, network), steps_taken = next(trajectory), steps_taken + 1
            yield self._upsampled_argmax(self.probabilities(adapted, network), size)

    def adapt(self, image: Tensor, tta: Tta) -> Iterator[tuple[Tensor, Network]]:
        """The image and the network after each further step."""
        return self._adapt_norms(image, tta) if tta.mode == "tent" else self._adapt_image(image, tta)

    @torch.no_grad()
    def probabilities(self, image: Tensor, network: Network) -> Tensor:
        """The fused prediction, at the size of the network's output."""
        first, *others = (self._blend_mirrors(image[view : view + 1], network) for view in range(len(self.shares)))
        return first.lerp(others[0], self.shares["original"]) if others else first

    def _blend_mirrors(self, image: Tensor, network: Network) -> Tensor:
        straight = self._blend_windows(image, network)
        if not self.settings.flip:
            return straight
        return (straight + self._blend_windows(image.flip(3), network).flip(3)) / 2

    def _pieces(self, image: Tensor) -> list[tuple[slice, ...]]:
        """The index of each window of each view."""
        views = (slice(view, view + 1) for view in range(len(image)))
        return [(view, slice(None), *window) for view in views for window in self._windows(image)]

    def _windows(self, image: Tensor) -> list[tuple[slice, slice]]:
        height, width = image.shape[2:]
        limit = self.settings.max_pixels
        side = math.isqrt(limit // 2) if height * width > limit else None
        return windows(height, width, self.network.trunk.window or side)

    def _segment(self, image: Tensor, network: Network) -> tuple[Tensor, Tensor]:
        """z and the fused probabilities of one window."""
        height, width = image.shape[2:]
        if side := self.network.trunk.window:
            image = F.pad(image, (0, side - width, 0, side - height), value=-1)
        with self.compute.autocast():
            z, logits, _ = network(image)
        if side:
            z = z[..., : self.network.feature_side(height), : self.network.feature_side(width)]
            logits = logits[..., : self.network.output_side(height), : self.network.output_side(width)]
        return z, fused_probabilities(z, logits, self.prototypes)

    def _blend_windows(self, image: Tensor, network: Network) -> Tensor:
        parts = self._windows(image)
        if len(parts) == 1:
            return self._segment(image, network)[1]
        at = self.network.output_side
        total = image.new_zeros(1, len(self.network.prototypes), at(image.shape[2]), at(image.shape[3]))
        for rows, columns in parts:
            part = self._segment(image[:, :, rows, columns], network)[1]
            region = total[:, :, at(rows.start) : at(rows.stop), at(columns.start) : at(columns.stop)]
            region += part * fade(part.shape[2], part.shape[3], part.device)
        return total / total.sum(1, keepdim=True)

    def _gradients(
        self, image: Tensor, network: Network, tta: Tta, generator: torch.Generator, inputs: list[Tensor]
    ) -> list[Tensor]:
        scale = FP16_LOSS_SCALE if self.compute.dtype == torch.float16 else 1
        with torch.enable_grad():
            loss = adaptation_loss(*self._segment(image, network), tta, generator)
            gradients = torch.autograd.grad(loss * scale, inputs, materialize_grads=True)
        return [gradient.nan_to_num(0, 0, 0) / scale for gradient in gradients]

    def _generator(self) -> torch.Generator:
        """Seeded for each image, so that its result does not depend on the images before it."""
        return torch.Generator(self.compute.device).manual_seed(self.seed)

    def _adapt_image(self, image: Tensor, tta: Tta) -> Iterator[tuple[Tensor, Network]]:
        generator = self._generator()
        while True:
            steps, coverage = torch.zeros_like(image), torch.zeros_like(image[:, :1])
            for piece in self._pieces(image):
                window = image[piece].detach().requires_grad_()
                steps[piece] += image_step(self._gradients(window, self.network, tta, generator, [window])[0], tta)
                coverage[piece] += 1
            image = image - steps / coverage
            yield image, self.network

    @cached_property
    def _unfolded(self) -> DeepLabV3Plus:
        return self.compute.place_frozen(copy.deepcopy(self.segmenter))

    def _adapt_norms(self, image: Tensor, tta: Tta) -> Iterator[tuple[Tensor, Network]]:
        affine = {
            name: parameter.clone().requires_grad_()
            for prefix, module in self._unfolded.named_modules()
            if isinstance(module, nn.modules.batchnorm._BatchNorm)
            for name, parameter in module.named_parameters(prefix)
        }
        network = partial(torch.func.functional_call, self._unfolded, affine)
        parameters, generator = list(affine.values()), self._generator()
        optimizer = torch.optim.Adam(parameters, tta.tent_lr)
        while True:
            pieces = self._pieces(image)
            by_window = [self._gradients(image[piece], network, tta, generator, parameters) for piece in pieces]
            for parameter, *gradients in zip(parameters, *by_window, strict=True):
                parameter.grad = torch.stack(gradients).mean(0)
            optimizer.step()
            yield image, network

    def _upsampled_argmax(self, probabilities: Tensor, size: tuple[int, ...]) -> Tensor:
        """The likeliest class of each pixel, as bytes. For a large image, a few classes are upsampled at a time."""
        at_once = max(MAX_UPSAMPLED_VALUES // math.prod(size), 1)
        probabilities = probabilities.contiguous(memory_format=torch.channels_last)
        best, classes = self.network.resize(probabilities[:, :at_once], size).max(1)
        for first in range(at_once, probabilities.shape[1], at_once):
            values, indices = self.network.resize(probabilities[:, first : first + at_once], size).max(1)
            best, classes = best.maximum(values), torch.where(values > best, first + indices, classes)
        return classes[0].byte()
