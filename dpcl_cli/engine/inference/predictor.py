"""The one path from an image to a network's probabilities: project, adapt, fuse."""

import copy
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.allocator import hand_back_large_blocks
from dpcl_cli.config import Predict, Tta
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.engine.hardware.compute import Compute, to_signed
from dpcl_cli.engine.inference.edges import edge_side, follow_edges
from dpcl_cli.engine.inference.probabilities import CoarseMap
from dpcl_cli.engine.inference.strips import project_in_strips
from dpcl_cli.engine.inference.windows import fade, windows
from dpcl_cli.method.adaptation import adaptation_gradients, image_step
from dpcl_cli.method.fusion import fused_probabilities
from dpcl_cli.method.projection import project_to_source
from dpcl_cli.method.prototypes import Prototypes
from dpcl_cli.method.style import Style
from dpcl_cli.models.folding import fold_batch_norms
from dpcl_cli.models.layers import BatchNorm
from dpcl_cli.models.projectors import PaperProjector, Projector
from dpcl_cli.models.segmenter import Segmentation, Segmenter

Network = Callable[[Tensor], Segmentation]
MAX_BATCH = 32
SMALL_PIXELS = 2**18  # below this, even a CPU gains from taking a frame's views together


@dataclass(frozen=True)
class Projection:
    """8-bit RGB in, the segmenter's input out. The projector and the centres are on the device."""

    projector: Projector | None
    centres: Style | None
    compute: Compute
    max_pixels: int
    style: Style | None = None
    """Of the scene, if the images are its windows."""

    def __call__(self, pixels: np.ndarray) -> Tensor:
        return self.of_image(self.upload(pixels[None]))

    def upload(self, frames: np.ndarray) -> Tensor:
        if math.prod(frames.shape[1:3]) > self.max_pixels:
            hand_back_large_blocks()
        return to_signed(self.compute.upload(frames))

    def of_image(self, image: Tensor) -> Tensor:
        if self.projector is None:
            return image
        with torch.no_grad(), self.compute.autocast():
            if isinstance(self.projector, PaperProjector) and math.prod(image.shape[2:]) > self.max_pixels:
                return project_in_strips(self.projector, image, self.centres, self.max_pixels // 8)
            return project_to_source(self.projector, image, self.centres, self.style)


def working_size(size: Sequence[int], settings: Predict, height: int | None = None) -> tuple[int, int]:
    """The size at which the network sees a frame. In an export, `size` is symbolic."""
    if settings.scale:
        thousandths = round(1000 * settings.scale)  # whole numbers round alike in every runtime
        rows, columns = (max((side * thousandths + 500) // 1000, 1) for side in size)
        return rows, columns
    if settings.height and settings.aspect_ratio:
        factor = settings.height * (settings.aspect_ratio / (size[0] * size[1])) ** 0.5
        rows, columns = (4 * max(round(side * factor / 4), 1) for side in size)  # so it is not resized again
        return rows, columns
    if height := settings.height or height:
        return height, max(round(size[1] * height / size[0]), 1)
    return size[0], size[1]


class Predictor:
    """Works on copies of `segmenter`, so neither prediction nor adaptation can change it."""

    def __init__(self, projection: Projection, segmenter: Segmenter, settings: Predict, seed: int) -> None:
        self.projection, self.segmenter, self.settings, self.seed = projection, segmenter, settings, seed
        self.compute = projection.compute
        folded = copy.deepcopy(segmenter).eval()
        fold_batch_norms(folded, folded.trunk.blank_image())
        fuse = settings.fuse and bool(folded.prototype_batches.any())
        self.network = self.compute.place_frozen(folded)
        self.prototypes = Prototypes(folded.prototypes, folded.prototype_batches) if fuse else None
        self.max_whole_pixels = min(settings.max_pixels, folded.trunk.max_pixels or settings.max_pixels)
        original = settings.original_share if projection.projector else 1
        self.shares = {view: share for view, share in (("projected", 1 - original), ("original", original)) if share}

    def without_windows(self) -> "Predictor":
        """One that takes an image of any size whole, as an export does."""
        whole = copy.copy(self)
        whole.projection, whole.max_whole_pixels = replace(self.projection, max_pixels=sys.maxsize), sys.maxsize
        return whole

    def batch_size(self, size: tuple[int, ...], variants: Sequence[Tta], height: int | None = None) -> int:
        """How many frames of this size may go together. Each is adapted by itself."""
        if any(tta.mode != "none" for tta in variants):
            return 1
        area = max(math.prod(size), math.prod(working_size(size, self.settings, height)))
        return min(max(min(self.compute.batch_pixels, self.settings.max_pixels) // area, 1), MAX_BATCH)

    def project(self, frames: Sequence[np.ndarray], height: int | None = None) -> Tensor:
        """The views that the segmenter reads. `height` is the `eval_height` of the frames' dataset."""
        size = working_size(frames[0].shape[:2], self.settings, height)
        return self.views(self.projection.upload(np.stack([resize_image(frame, size) for frame in frames])))

    def views(self, image: Tensor) -> Tensor:
        """The images' projections, the images themselves, or both in that order."""
        views = [self.projection.of_image(image) if view == "projected" else image for view in self.shares]
        return torch.cat(views) if len(views) > 1 else views[0]

    def coarse_maps(self, image: Tensor, variants: Sequence[Tta]) -> Iterator[CoarseMap]:
        """One for each variant. Neighbours of one mode with rising step counts share their steps."""
        mode, steps_taken = None, 0
        network: Network
        for tta in variants:
            if tta.mode != mode or tta.steps < steps_taken:
                mode, steps_taken, adapted, network = tta.mode, 0, image, self.network
                trajectory = self.adapt(image, tta)
            while mode != "none" and steps_taken < tta.steps:
                (adapted, network), steps_taken = next(trajectory), steps_taken + 1
            yield CoarseMap(self.probabilities(adapted, network), self.network.align_corners)

    def adapt(self, image: Tensor, tta: Tta) -> Iterator[tuple[Tensor, Network]]:
        """The image and the network after each further step."""
        return self._adapt_norms(image, tta) if tta.mode == "tent" else self._adapt_image(image, tta)

    @torch.no_grad()
    def probabilities(self, image: Tensor, network: Network) -> Tensor:
        """The fused prediction, at the size of the network's output."""
        views = torch.cat([image, image.flip(3)]) if self.settings.flip else image
        parts = [self._blend_windows(part, network) for part in views.split(self._views_at_once(views))]
        result = torch.cat(parts) if len(parts) > 1 else parts[0]
        if self.settings.flip:
            result = result[: len(image)].lerp(result[len(image) :].flip(3), 0.5)
        first, *others = result.chunk(len(self.shares))
        return first.lerp(others[0], self.shares["original"]) if others else first

    def output_side(self, image_side: int) -> Any:
        """Of the probabilities. In an export, it is symbolic."""
        own = self.network.output_side(image_side)
        return torch.sym_max(own, edge_side(image_side)) if self.settings.edge_aware else own

    def _views_at_once(self, views: Tensor) -> int:
        limit = min(max(self.compute.batch_pixels, SMALL_PIXELS), self.settings.max_pixels)
        return max(limit // max(math.prod(views.shape[2:]), (self.network.trunk.window or 0) ** 2), 1)

    def _pieces(self, image: Tensor) -> list[tuple[slice, ...]]:
        """The index of each window of each view."""
        views = (slice(view, view + 1) for view in range(len(image)))
        return [(view, slice(None), *window) for view in views for window in self._windows(image)]

    def _windows(self, image: Tensor) -> list[tuple[slice, slice]]:
        height, width = image.shape[2:]
        limit = self.max_whole_pixels
        side = math.isqrt(limit // 2) if height * width > limit else None
        return windows(height, width, self.network.trunk.window or side)

    def _segment(self, image: Tensor, network: Network) -> tuple[Tensor, Tensor]:
        """z and the fused probabilities of one window."""
        height, width = image.shape[2:]
        if side := self.network.trunk.window:
            image = F.pad(image, (0, side - width, 0, side - height), value=-1)
        with self.compute.autocast():
            z, logits, aux_logits = network(image)
        if side:
            z = z[..., : self.network.feature_side(height), : self.network.feature_side(width)]
            logits = logits[..., : self.network.output_side(height), : self.network.output_side(width)]
            if aux_logits is not None:
                aux_logits = aux_logits[..., : self.network.coarse_side(height), : self.network.coarse_side(width)]
        # Of two heads, the auxiliary one is that on z.
        result = fused_probabilities(z, logits if aux_logits is None else aux_logits, self.prototypes)
        if self.settings.edge_aware:
            result = follow_edges(result, image[:, :, :height, :width], self.network.align_corners)
        if aux_logits is not None:
            result = self.network.resize(result, logits.shape[2:])
            result = logits.float().softmax(1).lerp(result, self.settings.linear_share)
        return z, result

    def _blend_windows(self, image: Tensor, network: Network) -> Tensor:
        parts = self._windows(image)
        if len(parts) == 1:
            return self._segment(image, network)[1]
        at = self.output_side
        total = image.new_zeros(len(image), len(self.network.prototypes), at(image.shape[2]), at(image.shape[3]))
        for rows, columns in parts:
            part = self._segment(image[:, :, rows, columns], network)[1]
            region = total[:, :, at(rows.start) : at(rows.stop), at(columns.start) : at(columns.stop)]
            region += part * fade(part.shape[2], part.shape[3], part.device)
        return total / total.sum(1, keepdim=True)

    def _gradients(
        self, image: Tensor, network: Network, tta: Tta, generator: torch.Generator, inputs: list[Tensor]
    ) -> list[Tensor]:
        with torch.enable_grad():
            z, probabilities = self._segment(image, network)
            return adaptation_gradients(z, probabilities, inputs, tta, generator, self.compute.dtype == torch.float16)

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
    def _unfolded(self) -> Segmenter:
        return self.compute.place_frozen(copy.deepcopy(self.segmenter))

    def _adapt_norms(self, image: Tensor, tta: Tta) -> Iterator[tuple[Tensor, Network]]:
        affine = {
            name: parameter.clone().requires_grad_()
            for prefix, module in self._unfolded.named_modules()
            if isinstance(module, BatchNorm)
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
