"""A scene through a model: window by window, blended where they overlap, and never whole in memory."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dpcl_cli.config import Tta
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.files.scenes import Scene
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.held_style import held_to
from dpcl_cli.engine.inference.predictor import working_size
from dpcl_cli.engine.inference.probabilities import CoarseMap, Prediction, Probabilities
from dpcl_cli.engine.inference.windows import ramp, spans
from dpcl_cli.parallel import batches

MIN_WINDOW, MAX_WINDOW = 32, 2048  # in the scene's pixels
MAX_WINDOW_VALUES = 2**24  # its pixels times the classes


class Piece(NamedTuple):
    """A finished part of a scene. They come row by row, from the left."""

    rows: slice
    columns: slice
    probabilities: Probabilities
    valid: np.ndarray | None


class _Span(NamedTuple):
    """A window along one axis."""

    whole: slice
    finished: slice  # the part that no later window covers
    weights: Tensor  # over all windows, those of a pixel add up to 1


def needs_windows(ensemble: Ensemble, size: tuple[int, ...]) -> bool:
    """Whether the model takes tiles, and an image of this size is too large to pass it whole."""
    return any(
        each.settings.scale and max(math.prod(working_size(size, each.settings)), math.prod(size) // 4) > limit
        for each, limit in ((member.predictor, member.predictor.max_whole_pixels) for member in ensemble.members)
    )


def predict_frames(
    ensemble: Ensemble, frames: Sequence[np.ndarray], tta: Tta, height: int | None = None
) -> list[Prediction]:
    """For at most `batch_size` frames of one size, each of which may be a scene."""
    if not needs_windows(ensemble, frames[0].shape[:2]):
        return ensemble.predict(frames, tta, height).on_host()
    return [joined(predict_rows(ensemble, Scene.of_pixels(frame), tta)) for frame in frames]


def joined(rows: Iterator[Prediction]) -> Prediction:
    return Prediction(*map(np.vstack, zip(*rows, strict=True)))


def predict_rows(
    ensemble: Ensemble, scene: Scene, tta: Tta, height: int | None = None, done: Callable[[int], object] = int
) -> Iterator[Prediction]:
    """From the top. Where there is no data, the class is IGNORE and the confidence 0. `done` gets counts of pixels."""
    for rows, row_of_pieces in groupby(pieces(ensemble, scene, tta, height), lambda piece: piece.rows):
        shape = (rows.stop - rows.start, scene.size[1])
        classes, confidence = np.empty(shape, np.uint8), np.empty(shape, np.float32)
        for _, columns, probabilities, valid in row_of_pieces:
            ((classes[:, columns], confidence[:, columns]),) = probabilities.on_host()
            if valid is not None:
                classes[:, columns][~valid], confidence[:, columns][~valid] = IGNORE, 0
            done(classes[:, columns].size)
        yield Prediction(classes, confidence)


def pieces(ensemble: Ensemble, scene: Scene, tta: Tta, height: int | None = None) -> Iterator[Piece]:
    """A scene that needs no windows is one piece."""
    if needs_windows(ensemble, scene.size):
        yield from _blended(Ensemble([_in_one_style(member, scene) for member in ensemble.members]), scene, tta)
    else:
        pixels, valid = scene.read(0, scene.size[0])
        yield Piece(slice(0, scene.size[0]), slice(0, scene.size[1]), ensemble.predict([pixels], tta, height), valid)


def window_side(ensemble: Ensemble) -> int:
    """In the scene's pixels. The network sees a quarter of the area that it could take, which is faster per pixel."""
    predictors = [member.predictor for member in ensemble.members]
    side = min(math.sqrt(each.max_whole_pixels) / 2 / (each.settings.scale or 1) for each in predictors)
    fitting = math.isqrt(MAX_WINDOW_VALUES // len(predictors[0].network.prototypes))
    return min(max(int(side), MIN_WINDOW), fitting, MAX_WINDOW)


def _in_one_style(member: Member, scene: Scene) -> Member:
    if "projected" not in member.predictor.shares:
        return member
    predictor = copy.copy(member.predictor)
    predictor.projection = held_to(scene, predictor.settings.scale or 1, predictor.projection)
    return replace(member, predictor=predictor)


def _blended(ensemble: Ensemble, scene: Scene, tta: Tta) -> Iterator[Piece]:
    """Each window hands its overlaps on: to the window on its right, and to the row of windows below."""
    first = ensemble.members[0].predictor
    class_count, device = len(first.network.prototypes), first.compute.device
    down, across = (_spans(length, window_side(ensemble), device) for length in scene.size)
    overlap = max(row.whole.stop - row.finished.stop for row in down)
    from_above = torch.zeros(class_count, overlap, scene.size[1], dtype=torch.float16, device=device)
    for row in down:
        pixels, valid = scene.read(row.whole.start, row.whole.stop)
        height, finished_height = len(pixels), row.finished.stop - row.finished.start
        from_left = torch.zeros(class_count, height, 0, device=device)
        for column, total in zip(across, _predict_row(ensemble, pixels, valid, across, tta), strict=True):
            total *= row.weights[:, None] * column.weights
            total[:, :, : from_left.shape[2]] += from_left
            total, from_left = total.tensor_split([column.finished.stop - column.finished.start], 2)
            handed = from_above[:, :, column.finished]
            total[:, :overlap] += handed[:, :height]
            handed.zero_()[:, : height - finished_height] = total[:, finished_height:]
            finished = total[None, :, :finished_height]
            probabilities = Probabilities([CoarseMap(finished, False)], tuple(finished.shape[2:]))
            own_valid = None if valid is None else valid[:finished_height, column.finished]
            yield Piece(row.finished, column.finished, probabilities, own_valid)


def _predict_row(
    ensemble: Ensemble, pixels: np.ndarray, valid: np.ndarray | None, across: list[_Span], tta: Tta
) -> Iterator[Tensor]:
    """Each window's K×h×w probabilities. One without any data is not predicted."""
    first = ensemble.members[0].predictor

    def kind(column: _Span) -> tuple[tuple[int, int], bool]:
        return (len(pixels), len(column.weights)), valid is None or bool(valid[:, column.whole].any())

    for batch in batches(across, kind, lambda column: ensemble.batch_size(kind(column)[0], [tta])):
        size, has_data = kind(batch[0])
        if has_data:
            probabilities = ensemble.predict([pixels[:, column.whole] for column in batch], tta)
            yield from torch.cat(list(probabilities.planes()), 1)
        else:
            yield from torch.zeros(len(batch), len(first.network.prototypes), *size, device=first.compute.device)


def _spans(length: int, side: int, device: torch.device) -> list[_Span]:
    wholes, total = spans(length, side), torch.zeros(length, device=device)
    ramps = [ramp(torch.arange(each.stop - each.start, device=device), each.stop - each.start) for each in wholes]
    for whole, own in zip(wholes, ramps, strict=True):
        total[whole] += own
    stops = [*(whole.start for whole in wholes[1:]), length]
    return [
        _Span(whole, slice(whole.start, stop), own / total[whole])
        for whole, stop, own in zip(wholes, stops, ramps, strict=True)
    ]
