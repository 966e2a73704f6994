"""The few figures of the sources from which a training can be planned."""

import math
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread
from dpcl_cli.data.prepared.sources import Sources

MEASURED_LABELS = 32
TILE_AREA = 512 * 512


@dataclass(frozen=True)
class Fingerprint:
    frames: int
    height: int
    width: int
    """Of the median training frame of the largest source."""
    shares: tuple[float, ...]
    """Of the labelled pixels, for each class that has any."""
    thicknesses: tuple[float, ...]
    """In pixels of that frame, rising, for each class but the commonest, which is only what the others leave."""
    is_tiles: bool = False

    @property
    def area(self) -> int:
        """The size that a plan must budget for. A mosaic is read in parts, so it counts as one tile."""
        return min(self.height * self.width, TILE_AREA) if self.is_tiles else self.height * self.width

    @property
    def parts(self) -> int:
        """The frames, with a mosaic counted by its tiles."""
        return self.frames * self.height * self.width // self.area


def typical_size(dataset: Dataset) -> tuple[int, int]:
    frames = dataset.training_frames()
    height = median_low(frame.height for frame in frames)
    return height, max(round(height * median_low(frame.width / frame.height for frame in frames)), 1)


def take_fingerprint(sources: Sources, is_tiles: bool = False) -> Fingerprint:
    """A model sees all frames at about one area, so each source's thicknesses count as at the largest source's.

    Those of tiles count as they are.
    """
    height, width = typical_size(sources.largest)
    shares, thicknesses = np.zeros(len(sources.classes)), []
    for dataset, share in zip(sources.datasets, sources.shares, strict=True):
        pixels = sources.pixel_counts(dataset)
        shares += share * pixels / pixels.sum()
        factor = 1 if is_tiles else math.sqrt(height * width / math.prod(typical_size(dataset)))
        thicknesses += (factor * _thicknesses(dataset, is_tiles)).tolist()
    present = tuple(shares[shares > 0].tolist())
    return Fingerprint(sources.frame_count, height, width, present, tuple(sorted(thicknesses)), is_tiles)


def _thicknesses(dataset: Dataset, is_tiles: bool) -> np.ndarray:
    height, frames = typical_size(dataset)[0], dataset.training_frames()
    pixels = np.array([dataset.summary["class_pixels"][name] for name in dataset.classes])
    areas, outlines = np.zeros((2, len(pixels)))
    for frame in _showing_each_class(frames):
        area, outline = areas_and_outlines(dataset.read_label(frame), len(pixels))
        factor = 1 if is_tiles else height / frame.height
        areas += area * factor**2
        outlines += outline * factor
    measured = (outlines > 0) & (np.arange(len(pixels)) != pixels.argmax())
    return 2 * areas[measured] / outlines[measured]  # a band's width, and a disc's radius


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
