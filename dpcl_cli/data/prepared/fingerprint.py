"""The few figures of a source from which a training can be planned."""

from dataclasses import dataclass
from statistics import median_low

import numpy as np

from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread

MEASURED_LABELS = 32


@dataclass(frozen=True)
class Fingerprint:
    frames: int
    height: int
    width: int
    """Of the median training frame."""
    shares: tuple[float, ...]
    """Of the labelled pixels, for each class that has any."""
    thicknesses: tuple[float, ...]
    """In pixels of that frame, rising, for each class but the commonest, which is only what the others leave."""


def typical_size(dataset: Dataset) -> tuple[int, int]:
    frames = dataset.training_frames()
    height = median_low(frame.height for frame in frames)
    return height, max(round(height * median_low(frame.width / frame.height for frame in frames)), 1)


def take_fingerprint(dataset: Dataset) -> Fingerprint:
    (height, width), frames = typical_size(dataset), dataset.training_frames()
    pixels = np.array([dataset.summary["class_pixels"][name] for name in dataset.classes])
    areas, outlines = np.zeros((2, len(pixels)))
    for frame in _showing_each_class(frames):
        area, outline = areas_and_outlines(dataset.read_label(frame), len(pixels))
        areas += area * (height / frame.height) ** 2
        outlines += outline * height / frame.height
    measured = (outlines > 0) & (np.arange(len(pixels)) != pixels.argmax())
    thicknesses = np.sort(2 * areas[measured] / outlines[measured])  # a band's width, and a disc's radius
    shares = pixels[pixels > 0] / pixels.sum()
    return Fingerprint(len(frames), height, width, tuple(shares.tolist()), tuple(thicknesses.tolist()))


def areas_and_outlines(label: np.ndarray, class_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each class, in pixels. The frame's own edges are no outline."""
    sides = np.zeros(256)
    for one, other in ((label[1:], label[:-1]), (label[:, 1:], label[:, :-1])):
        differs = one != other
        sides += np.bincount(one[differs], minlength=256) + np.bincount(other[differs], minlength=256)
    # Over all directions, a staircase is 4/π times as long as its line.
    return np.bincount(label.ravel(), minlength=256)[:class_count], sides[:class_count] * np.pi / 4


def _showing_each_class(frames: list[Frame]) -> list[Frame]:
    chosen = evenly_spread(frames, MEASURED_LABELS)
    shown = {index for frame in chosen for index in frame.centroids[:, 0].tolist()}
    for frame in frames:
        if not shown.issuperset(own := frame.centroids[:, 0].tolist()):
            chosen.append(frame)
            shown.update(own)
    return chosen
