"""Which frame each training sample comes from, as a function of the seed and the sample's number alone."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

ANYWHERE = -1


class ClassUniformSampler:
    """Each epoch has as many samples as there are frames.

    A share of them is spread evenly over the classes, each at one of that class's centroids; the rest are distinct
    frames with no place prescribed.
    """

    def __init__(self, centroids: Sequence[np.ndarray], uniform_share: float, seed: int) -> None:
        """`centroids` has, for each frame, rows of (class, y, x)."""
        self.frame_count, self.seed = len(centroids), seed
        rows = np.concatenate(centroids).astype(np.int64)
        frames = np.repeat(np.arange(len(centroids)), [len(of_frame) for of_frame in centroids])
        places = np.column_stack([frames, rows[:, 1:]])
        self.places_by_class = [places[rows[:, 0] == class_index] for class_index in np.unique(rows[:, 0])]
        self.uniform_count = int(self.frame_count * uniform_share)
        self._cached_epoch = lru_cache(maxsize=2)(self._epoch)

    def __call__(self, number: int) -> tuple[int, tuple[int, int] | None]:
        """The frame's index, and the point (y, x) that the crop must contain."""
        epoch, position = divmod(number, self.frame_count)
        frame, y, x = self._cached_epoch(epoch)[position].tolist()
        return frame, None if y == ANYWHERE else (y, x)

    def _epoch(self, epoch: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 0, epoch])
        frames = rng.permutation(self.frame_count)[self.uniform_count :]
        samples = [np.column_stack([frames, np.full((len(frames), 2), ANYWHERE)])]
        class_count = len(self.places_by_class)
        for turn, class_index in enumerate(rng.permutation(class_count)):
            places = self.places_by_class[class_index]
            quota = len(range(turn, self.uniform_count, class_count))
            samples.append(places[np.resize(rng.permutation(len(places)), quota)])
        return rng.permutation(np.concatenate(samples))
