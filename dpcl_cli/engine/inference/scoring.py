"""Predicting a dataset's frames under a protocol, and counting the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.config import Tta
from dpcl_cli.data.classes import IGNORE, Palette
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.images import resize_image, resize_label
from dpcl_cli.data.files.pictures import colorize
from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.data.prepared.renaming import how_to_rename
from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.inference.ensemble import Ensemble
from dpcl_cli.engine.inference.scenes import needs_windows, predict_frames
from dpcl_cli.errors import DpclError
from dpcl_cli.method.metrics import class_iou, confusion_matrix, mean_of_known
from dpcl_cli.parallel import batches

MAPILLARY_SIDE = 1536
THUMBNAIL_WIDTH = 384
PANEL_TITLES = ["input", "projection", "prediction", "truth"]


class FrameScore(NamedTuple):
    confusions: np.ndarray
    """One matrix for each variant."""
    panels: list[np.ndarray]
    """Thumbnails, as in PANEL_TITLES, with the first member's projection and the last variant's prediction."""
    confidence: float
    """Of that prediction."""


@dataclass(frozen=True)
class Target:
    """A dataset, read as a model reads: in its classes, and by its rule for deep images."""

    dataset: Dataset
    palette: Palette
    depth: Depth
    protocol: str
    bicubic: bool = False
    is_source: bool = False
    """The model was trained on it, and so has learned that its background contains the classes that it lacks."""
    centre: int | None = None
    """Under `paper`, only a square of this side is read from the middle of a larger frame."""

    @property
    def classes(self) -> Sequence[str]:
        return self.palette.names

    def __post_init__(self) -> None:
        if unknown := [name for name in self.dataset.scored if self._model_index(name) == IGNORE]:
            raise DpclError(
                f"The dataset '{self.dataset.name}' has classes that the model does not know: {', '.join(unknown)}.\n"
                + how_to_rename(self.dataset, self.classes)
            )

    def _model_index(self, name: str) -> int:
        names = [known.casefold() for known in self.classes]
        return names.index(name.casefold()) if name.casefold() in names else IGNORE

    @cached_property
    def _to_model(self) -> np.ndarray:
        table = np.full(256, IGNORE, np.uint8)
        table[: len(self.dataset.classes)] = [self._model_index(name) for name in self.dataset.classes]
        return table

    def in_own_terms(self, predicted: np.ndarray) -> np.ndarray:
        background, own = self.dataset.palette.background, self._to_model[: len(self.dataset.classes)]
        if not self.is_source or background is None or len(own) == len(self.classes):
            return predicted
        return np.where(np.isin(predicted, own), predicted, own[background])

    def read(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        image = self.dataset.read_image(frame, self.depth)
        label = self._to_model[self.dataset.read_label(frame, at_own_size=self.protocol == "full")]
        if self.protocol == "paper" and self.dataset.kind == "mapillary":
            size = (MAPILLARY_SIDE, max(int(frame.width * MAPILLARY_SIDE / frame.height), 1))
            image, label = resize_image(image, size, self.bicubic), resize_label(label, size)
            return _centre_square(image, 0), _centre_square(label, IGNORE)
        if self.centre:
            top, left = (max(side - self.centre, 0) // 2 for side in label.shape)
            middle = np.s_[top : top + self.centre, left : left + self.centre]
            return image[middle], label[middle]
        return image, label

    def iou(self, confusion: np.ndarray) -> dict[str, float | None]:
        """By class of the model; None for one that is not scored, or neither present nor predicted."""
        scored = {self._model_index(name) for name in self.dataset.scored}
        scores = enumerate(zip(self.classes, class_iou(confusion), strict=True))
        return {name: score if index in scored else None for index, (name, score) in scores}

    def miou(self, confusion: np.ndarray) -> float:
        return mean_of_known(self.iou(confusion).values()) or 0.0

    def class_count(self, confusion: np.ndarray) -> int:
        """How many classes are in the mean."""
        return sum(score is not None for score in self.iou(confusion).values())


def _centre_square(array: np.ndarray, fill: int) -> np.ndarray:
    """Crop the width to the height; a portrait frame is padded instead."""
    side, width = array.shape[:2]
    square = np.full((side, side, *array.shape[2:]), fill, array.dtype)
    kept, skipped, margin = min(side, width), max(width - side, 0) // 2, max(side - width, 0) // 2
    square[:, margin : margin + kept] = array[:, skipped : skipped + kept]
    return square


def score_frames(
    ensemble: Ensemble, target: Target, frames: Sequence[Frame], variants: Sequence[Tta], world: World
) -> Iterator[FrameScore]:
    height = target.dataset.eval_height

    def score(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[FrameScore]:
        scores = []
        # A label may have another size than its image, which shows only once it is read.
        for alike in batches(pairs, lambda pair: (pair[0].shape, pair[1].shape), lambda _: len(pairs)):
            images, truths = zip(*alike, strict=True)
            if needs_windows(ensemble, images[0].shape[:2]):
                scores += [_scene_score(ensemble, target, *pair, variants) for pair in alike]
                continue
            views = ensemble.project(images, height)
            by_variant = []
            for probabilities in ensemble.probabilities(views, truths[0].shape, variants):
                predictions = probabilities.on_host()
                by_variant.append([each.classes for each in predictions])
            confidences = [each.mean_confidence for each in predictions]
            by_frame = zip(images, views[0], np.stack(by_variant, 1), truths, confidences, strict=False)
            scores += [_frame_score(target, *parts) for parts in by_frame]
        return scores

    def size(frame: Frame) -> tuple[int, int]:
        return frame.height, frame.width

    groups = batches(frames, size, lambda frame: ensemble.batch_size(size(frame), variants, height))
    return chain.from_iterable(world.map(lambda group: [*map(target.read, group)], score, list(groups)))


def _scene_score(
    ensemble: Ensemble, target: Target, pixels: np.ndarray, truth: np.ndarray, variants: Sequence[Tta]
) -> FrameScore:
    predictions = [predict_frames(ensemble, [pixels], tta)[0] for tta in variants]
    predicted = np.stack([resize_label(each.classes, truth.shape) for each in predictions])
    first = ensemble.members[0].predictor
    view = first.views(first.projection.upload(resize_image(pixels, (THUMBNAIL_WIDTH, THUMBNAIL_WIDTH))[None]))[0]
    return _frame_score(target, pixels, view, predicted, truth, predictions[-1].mean_confidence)


def _frame_score(
    target: Target, pixels: np.ndarray, view: Tensor, predicted: np.ndarray, truth: np.ndarray, confidence: float
) -> FrameScore:
    confusions = [confusion_matrix(truth, target.in_own_terms(classes), len(target.classes)) for classes in predicted]
    width = min(THUMBNAIL_WIDTH, truth.shape[1])
    size = (max(round(width * truth.shape[0] / truth.shape[1]), 1), width)
    projection = to_pixels(F.interpolate(view[None], size, mode="bilinear", antialias=True))[0]
    maps = [colorize(resize_label(label, size), target.palette) for label in (predicted[-1], truth)]
    return FrameScore(np.stack(confusions), [resize_image(pixels, size), projection, *maps], confidence)
