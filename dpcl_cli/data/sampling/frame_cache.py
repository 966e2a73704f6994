"""Decoded frames, kept so that a small source is not decoded again for each crop."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.data.prepared.stamps import Stamp
from dpcl_cli.data.sampling.crops import Crop

MAX_BYTES = 2**30


class FrameCache:
    """Holds all training frames or none, because a partial cache of a large source would seldom be hit."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.fits = sum(4 * frame.height * frame.width for frame in dataset.training_frames()) <= MAX_BYTES
        self.keeps_all = self.fits
        self.decoded: dict[tuple[str, Frame], np.ndarray] = {}

    def image(self, frame: Frame) -> np.ndarray:
        return self._read(self.dataset.read_image, frame, self.dataset.root, frame.image_file)

    def label(self, frame: Frame) -> np.ndarray:
        return self._read(self.dataset.read_label, frame, self.dataset.label_root, frame.label_file)

    def cropped_image(self, frame: Frame, crop: Crop) -> np.ndarray:
        return crop.of_image(self.image(frame))

    def cropped_label(self, frame: Frame, crop: Crop) -> np.ndarray:
        return crop.of_label(self.label(frame))

    def _read(self, read: Callable[[Frame], np.ndarray], frame: Frame, root: Path, file: Stamp) -> np.ndarray:
        key = read.__name__, frame
        with suppress(OSError):  # a file that has vanished or changed is for the dataset to report
            if key in self.decoded and (root / file.path).stat().st_size == file.size:
                return self.decoded[key]
        array = read(frame)
        if self.fits:
            array.flags.writeable = False
            self.decoded[key] = array
        return array
