"""Views: whole frames that are augmented once and for all, so that a frozen backbone's features of them can be kept."""

import math
from collections.abc import Callable

import numpy as np

from dpcl_cli.config import Seg
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.prepared.dataset import Frame
from dpcl_cli.data.sampling.augment import augment
from dpcl_cli.data.sampling.class_uniform import ClassUniformSampler
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.data.sampling.samples import Sample, SegmenterSamples

SEED = 0  # not the training's, so that trainings with other seeds share the features
PLACES_PER_CLASS = 8


def view_limit(settings: Seg, whole: int) -> int:
    """The most that a view has of the patches, or pixels, that a transformer takes. Tiles match a scene's windows."""
    return whole // 4 if settings.tiles else whole


def view_size(size: tuple[int, int], max_pixels: int) -> tuple[int, int]:
    """Of the part of a frame that a view shows."""
    share = min(math.sqrt(max_pixels / (size[0] * size[1])), 1)
    return max(int(size[0] * share), 1), max(int(size[1] * share), 1)


class Views:
    """Each view is a function of its number. It consists of whole patches, at most `max_patches` of them."""

    def __init__(self, samples: SegmenterSamples, patch: int, max_patches: int) -> None:
        self.samples, self.settings, self.patch = samples, samples.settings, patch
        self.max_patches = view_limit(self.settings, max_patches)
        self.crop_patches = self.settings.crop.size // patch
        centroids = [frame.centroids for frame in samples.frames]
        self.sampler = ClassUniformSampler(centroids, self.settings.class_uniform_share, SEED)

    def __call__(self, number: int) -> tuple[Frame, Crop]:
        index, point = self.sampler(number)
        frame, rng = self.samples.frames[index], np.random.default_rng([SEED, 4, number])
        shape = (frame.height, frame.width)
        return frame, Crop.draw(shape, self.settings.crop, rng, point, self._size_within, self.settings.tiles)

    def grid(self, number: int) -> tuple[int, int]:
        """Its rows and columns of patches."""
        height, width = self(number)[1].shape
        return height // self.patch, width // self.patch

    def pixels(self, number: int) -> np.ndarray:
        frame, view = self(number)
        clean, rng = self.samples.cache.cropped_image(frame, view), np.random.default_rng([SEED, 5, number])
        return augment(clean, self.settings.photometric, rng) if self.settings.augment else clean

    def places(self, number: int) -> np.ndarray:
        """Rows of (class, y, x): a few pixels of each class that the view shows."""
        frame, view = self(number)
        label, rng = self.samples.cache.cropped_label(frame, view), np.random.default_rng([SEED, 6, number])
        places = [np.empty((0, 3), np.int64)]
        for class_index in np.flatnonzero(np.bincount(label.ravel())[:IGNORE]):
            chosen = rng.choice(np.flatnonzero(label == class_index), PLACES_PER_CLASS)
            places.append(np.column_stack([np.full(len(chosen), class_index), *np.divmod(chosen, label.shape[1])]))
        return np.concatenate(places)

    def _size_within(self, height: int, width: int) -> tuple[int, int]:
        size = view_size((height, width), self.max_patches * self.patch**2)
        rows, columns = (max(side // self.patch, self.crop_patches) for side in size)
        longest = max(self.max_patches // self.crop_patches, self.crop_patches)  # if the other side could not shrink
        return min(rows, longest) * self.patch, min(columns, longest) * self.patch


class ViewSamples:
    """Crops of views along the patches' edges, each with its part of the view's tokens.

    `tokens` gives those of a view by its number, as S×N×C with the patches last. The crop's own pixels, which only the
    decoder sees, get new colours each time.
    """

    def __init__(self, views: Views, places: list[np.ndarray], tokens: Callable[[int], np.ndarray]) -> None:
        self.views, self.tokens, self.seed = views, tokens, views.samples.seed
        self.sampler = ClassUniformSampler(places, views.settings.class_uniform_share, self.seed)

    def __call__(self, number: int) -> Sample:
        rng = np.random.default_rng([self.seed, 2, number])
        index, point = self.sampler(number)
        (frame, view), (rows, columns) = self.views(index), self.views.grid(index)
        patch, side = self.views.patch, self.views.crop_patches
        corner = []
        for axis, count in enumerate((rows, columns)):
            low, high = (0, count - side) if point is None else (point[axis] // patch - side + 1, point[axis] // patch)
            corner.append(int(rng.integers(max(low, 0), min(high, count - side) + 1)))
        top, left = corner

        tokens = self.tokens(index)
        prefix = tokens.shape[1] - rows * columns
        inside = np.arange(rows * columns).reshape(rows, columns)[top : top + side, left : left + side]
        sample = self.views.samples.of_crop(frame, view.square(top * patch, left * patch, side * patch), rng)
        return sample | {"tokens": np.take(tokens, np.r_[:prefix, prefix + inside.ravel()], axis=1)}
