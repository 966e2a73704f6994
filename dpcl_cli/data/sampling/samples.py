"""Training samples for the two stages. Each is a function of the seed and its number: step × batch size + position."""

from collections.abc import Sequence

import cv2
import numpy as np

from dpcl_cli.config import Seg, Ssdp, Training
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.files.labels import TILE
from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.data.sampling.augment import augment
from dpcl_cli.data.sampling.class_uniform import ClassUniformSampler
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.data.sampling.frame_cache import FrameCache
from dpcl_cli.data.sampling.instances import rank_instances
from dpcl_cli.data.sampling.reduced_frames import ReducedFrames

Sample = dict[str, np.ndarray]


def _image_pair(clean: np.ndarray, settings: Training, rng: np.random.Generator) -> Sample:
    return {"clean": clean, "augmented": augment(clean, settings.photometric, rng) if settings.augment else clean}


def _in_whole_tiles(frame: Frame) -> np.ndarray:
    return frame.centroids[(frame.centroids[:, 1:] // TILE < (frame.height // TILE, frame.width // TILE)).all(1)]


class ProjectorSamples:
    def __init__(self, dataset: Dataset, settings: Ssdp, seed: int) -> None:
        self.cache, self.settings, self.seed = FrameCache(dataset), settings, seed
        self.frames = dataset.training_frames()
        self.sampler = ClassUniformSampler([frame.centroids for frame in self.frames], 0, seed)

    def __call__(self, number: int) -> Sample:
        rng = np.random.default_rng([self.seed, 1, number])
        frame = self.frames[self.sampler(number)[0]]
        image = self.cache.image(frame)
        if self.settings.geometric:
            clean = Crop.draw((frame.height, frame.width), self.settings.crop, rng).of_image(image)
        else:
            clean = resize_image(image, (self.settings.frame_height, self.settings.frame_width), self.settings.bicubic)
        return _image_pair(clean, self.settings, rng)


class SegmenterSamples:
    def __init__(
        self,
        dataset: Dataset,
        settings: Seg,
        seed: int,
        feature_pixels: Sequence[int],
        among: Sources | None = None,
        cache_bytes: float = 0,
    ) -> None:
        """`feature_pixels` are the rows, and the columns, of a crop whose labels z's pixels get."""
        sources, self.settings, self.seed = among or Sources([dataset]), settings, seed
        self.cache = (
            ReducedFrames(dataset, settings.crop, cache_bytes) if settings.reduce_frames else FrameCache(dataset)
        )
        self.frames = dataset.training_frames()
        centroids = [frame.centroids for frame in self.frames]
        if settings.whole_tiles and any(map(len, in_whole_tiles := [*map(_in_whole_tiles, self.frames)])):
            centroids = in_whole_tiles
        self.sampler = ClassUniformSampler(centroids, settings.class_uniform_share, seed)
        self.class_ids = sources.class_ids(dataset)
        self.stuff = {int(self.class_ids[dataset.classes.index(name)]) for name in dataset.stuff}
        is_needed = any(sources.in_background(each).any() for each in sources.datasets)
        self.hidden = {"in_background": sources.in_background(dataset)} if is_needed else {}
        self.at_features = np.ix_(feature_pixels, feature_pixels)

    def __call__(self, number: int) -> Sample:
        rng = np.random.default_rng([self.seed, 2, number])
        index, point = self.sampler(number)
        frame = self.frames[index]
        crop = Crop.draw((frame.height, frame.width), self.settings.crop, rng, point, turns=self.settings.tiles)
        return self.of_crop(frame, crop, rng)

    def of_crop(self, frame: Frame, crop: Crop, rng: np.random.Generator) -> Sample:
        label = cv2.LUT(self.cache.cropped_label(frame, crop), self.class_ids)
        feature_label = label[self.at_features]
        return {
            **_image_pair(self.cache.cropped_image(frame, crop), self.settings, rng),
            "label": label,
            "feature_label": feature_label,
            "instances": rank_instances(feature_label, self.stuff),
            **self.hidden,
        }
