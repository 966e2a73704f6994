"""Large frames, shrunk once and kept on disk, so that a crop does not cost the decoding of a whole photo."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.config import Geometric
from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.data.sampling.frame_cache import FrameCache
from dpcl_cli.progress import say_once
from dpcl_cli.runs.files import atomic_file, hash_json


def reduction(height: int, settings: Geometric) -> int:
    """The largest whole factor by which a frame can shrink, and still have the pixels for every crop."""
    return max(int(height / ((settings.height or height * settings.scale) * settings.max_scale)), 1)


class ReducedFrames(FrameCache):
    """A frame that is not on disk is reduced anew, so the samples are the same whatever is kept."""

    def __init__(self, dataset: Dataset, settings: Geometric, max_bytes: float) -> None:
        super().__init__(dataset)
        self.settings, self.folder = settings, dataset.run.path / "cache" / "frames" / dataset.name
        large = [frame for frame in dataset.training_frames() if self._factor(frame) > 1]
        totals = accumulate(4 * frame.height * frame.width / self._factor(frame) ** 2 for frame in large)
        kept = [frame for frame, total in zip(large, totals, strict=True) if total <= max_bytes]
        self.keeps_all = len(kept) == len(large)
        self._kept = {self._file(frame, role) for frame in kept for role in ("image", "label")}
        for outdated in set(self.folder.glob("*.npy")) - self._kept:
            with suppress(OSError):  # another process may have been first
                outdated.unlink()

    def cropped_image(self, frame: Frame, crop: Crop) -> np.ndarray:
        if (factor := self._factor(frame)) == 1:
            return super().cropped_image(frame, crop)

        def reduce() -> np.ndarray:
            return np.asarray(Image.fromarray(self.dataset.read_image(frame)).reduce(factor))

        return replace(crop, scale=crop.scale * factor).of_image(self._reduced(frame, "image", reduce))

    def cropped_label(self, frame: Frame, crop: Crop) -> np.ndarray:
        if (factor := self._factor(frame)) == 1:
            return super().cropped_label(frame, crop)

        def reduce() -> np.ndarray:
            rows, columns = (np.arange(0, side, factor) + factor // 2 for side in (frame.height, frame.width))
            return self.dataset.read_label(frame).take(rows, 0, mode="clip").take(columns, 1, mode="clip")

        return replace(crop, scale=crop.scale * factor).of_label(self._reduced(frame, "label", reduce))

    def _factor(self, frame: Frame) -> int:
        return reduction(frame.height, self.settings)

    def _file(self, frame: Frame, role: str) -> Path:
        content = self.dataset.hash, self.dataset.depth, frame.image_file.sha256, frame.label_file.sha256
        return self.folder / f"{hash_json([*content, self._factor(frame), self.dataset.bands])[:32]}.{role}.npy"

    def _reduced(self, frame: Frame, role: str, reduce: Callable[[], np.ndarray]) -> np.ndarray:
        file = self._file(frame, role)
        with suppress(OSError, ValueError, EOFError):  # it is missing or cut short
            return np.load(file)
        array = reduce()
        if file in self._kept:
            try:
                with atomic_file(file) as stream:
                    np.save(stream, array)
            except OSError as error:
                say_once(
                    f"Downscaled images cannot be cached in {self.folder} ({error.strerror}), so training is slower."
                )
        return array
