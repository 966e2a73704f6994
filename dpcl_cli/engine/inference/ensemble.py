"""One or more predictors as one model, whose probabilities are the mean of theirs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from dpcl_cli.config import Tta
from dpcl_cli.engine.inference.predictor import Predictor, working_size
from dpcl_cli.engine.inference.probabilities import CoarseMap, Probabilities
from dpcl_cli.progress import say

MAX_SHRINKING = 2.9  # beyond the source's, along a side: a mosaic of 3×3 tiles


@dataclass(frozen=True)
class Member:
    predictor: Predictor
    tta: Tta = field(default_factory=Tta)
    """How it adapts. A variant says only in which mode, and for how many steps."""
    order: list[int] | None = None
    """Its channel for each of the ensemble's classes, if it has them in another order."""

    def coarse_maps(self, views: Tensor, variants: Sequence[Tta]) -> Iterator[CoarseMap]:
        own = [self.tta.model_copy(update={"mode": tta.mode, "steps": tta.steps}) for tta in variants]
        for values, align_corners in self.predictor.coarse_maps(views, own):
            yield CoarseMap(values[:, self.order] if self.order else values, align_corners)


@dataclass
class Ensemble:
    members: Sequence[Member]
    trained_scale: float | None = None
    """By which the first member's source was resized. An image that is shrunk far more gets a warning."""
    has_warned: bool = False

    def predict(self, frames: Sequence[np.ndarray], tta: Tta, height: int | None = None) -> Probabilities:
        """For at most `batch_size` frames of one size."""
        return next(self.probabilities(self.project(frames, height), frames[0].shape[:2], [tta]))

    def batch_size(self, size: tuple[int, ...], variants: Sequence[Tta], height: int | None = None) -> int:
        return min(member.predictor.batch_size(size, variants, height) for member in self.members)

    def project(self, frames: Sequence[np.ndarray], height: int | None = None) -> list[Tensor]:
        """Each member's views."""
        self._warn_of_shrinking(frames[0].shape[:2])
        return [member.predictor.project(frames, height) for member in self.members]

    def _warn_of_shrinking(self, size: tuple[int, ...]) -> None:
        working = working_size(size, self.members[0].predictor.settings)
        ratio = (self.trained_scale or 0) * size[0] / working[0]
        if ratio >= MAX_SHRINKING and not self.has_warned:
            self.has_warned = True
            say(
                f"Warning: an image of {size[1]:,}×{size[0]:,} is predicted at {working[1]:,}×{working[0]:,}, which is "
                f"a scale {ratio:.0f} times smaller than that of the training images. That suits a sharper "
                "camera. If the image shows a larger area, as a mosaic does, add --tiles (the setting predict.tiles)."
            )

    def probabilities(
        self, views: Sequence[Tensor], size: tuple[int, ...], variants: Sequence[Tta]
    ) -> Iterator[Probabilities]:
        """For each variant."""
        by_member = (member.coarse_maps(own, variants) for member, own in zip(self.members, views, strict=True))
        return (Probabilities(maps, size) for maps in zip(*by_member, strict=True))
