"""The datasets that one training learns from, with their classes matched by name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpcl_cli.data.classes import IGNORE, MAX_CLASSES, Palette, class_name
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import hash_json

MIN_FRAMES_TO_HOLD_OUT = 20  # below this, a frame teaches more than its score tells


@dataclass(frozen=True)
class Sources:
    datasets: Sequence[Dataset]
    weights: Sequence[float] = ()
    """The user's own shares of the samples, in any unit."""
    known: Palette | None = None
    """The classes of the segmenter that is fine-tuned."""
    bands: Bands = None
    """Those that the model will read."""

    def __post_init__(self) -> None:
        if len(self.classes) > MAX_CLASSES:
            raise DpclError(
                f"Together, the sources have {len(self.classes)} classes, but a model can have at most {MAX_CLASSES}. "
                "Merge some classes with `dpcl prepare --rename`, or leave a source out."
            )

    @property
    def name(self) -> str:
        return ",".join(dataset.name for dataset in self.datasets)

    @property
    def is_plain(self) -> bool:
        """One dataset, learned from the start."""
        return len(self.datasets) == 1 and self.known is None

    @property
    def hash(self) -> str:
        first, *others = (dataset.hash for dataset in self.datasets)
        return hash_json([first, *others, self.shares]) if others else first

    @property
    def depth(self) -> Depth:
        return self.datasets[0].depth

    @property
    def frame_count(self) -> int:
        return sum(len(dataset.training_frames()) for dataset in self.datasets)

    @property
    def largest(self) -> Dataset:
        return max(self.datasets, key=lambda dataset: len(dataset.training_frames()))

    @cached_property
    def shares(self) -> list[float]:
        weights = self.weights or fair_shares([len(dataset.training_frames()) for dataset in self.datasets])
        return [round(weight / sum(weights), 6) for weight in weights]

    @cached_property
    def palette(self) -> Palette:
        """Known classes keep their ids, colours and spellings. The others follow, in the order of the sources."""
        palettes = [*filter(None, [self.known]), *(dataset.palette for dataset in self.datasets)]
        names, colors = list(palettes[0].names), dict(palettes[0].own)
        for palette in palettes[1:]:
            taken = set(map(class_name, names))
            for name in (name for name in palette.names if class_name(name) not in taken):
                names.append(name)
                # Two exports often give their first classes the same colour.
                if name in palette.own and list(palette.own[name]) not in Palette(names[:-1], colors).colors.tolist():
                    colors[name] = palette.own[name]
        spellings = {name: spelling for each in reversed(palettes) for name, spelling in each.spellings.items()}
        return Palette(names, colors, spellings)

    @property
    def classes(self) -> Sequence[str]:
        return self.palette.names

    def class_ids(self, dataset: Dataset) -> np.ndarray:
        """A table from each value of the dataset's labels to the class's id among all."""
        table = np.full(256, IGNORE, np.uint8)
        table[: len(dataset.classes)] = self._ids(dataset)
        return table

    def _ids(self, dataset: Dataset) -> list[int]:
        if tuple(self.classes[: len(dataset.classes)]) == dataset.classes:
            return list(range(len(dataset.classes)))
        ids = {class_name(name): index for index, name in enumerate(self.classes)}
        return [ids[class_name(name)] for name in dataset.classes]

    def unlisted(self, dataset: Dataset) -> list[int]:
        """The ids of the classes that the dataset does not label."""
        return sorted({*range(len(self.classes))} - {*self._ids(dataset)})

    def in_background(self, dataset: Dataset) -> np.ndarray:
        """For each class, whether the dataset's background may be hiding it."""
        hidden = np.zeros(len(self.classes), bool)
        hidden[self.unlisted(dataset)] = dataset.palette.background is not None
        return hidden

    def pixel_counts(self, dataset: Dataset) -> np.ndarray:
        counts = np.zeros(len(self.classes), np.int64)
        counts[self._ids(dataset)] = [dataset.summary["class_pixels"][name] for name in dataset.classes]
        return counts


def fair_shares(frame_counts: Sequence[int]) -> list[float]:
    """In proportion to the frames, but none below 1/(n+1) of the samples: a third, if there are two sources."""
    least, shares = 1 / (len(frame_counts) + 1), {}
    share_left, frames_left = 1.0, sum(frame_counts)
    for index in np.argsort(frame_counts, kind="stable").tolist():
        shares[index] = max(share_left * frame_counts[index] / frames_left, least)
        share_left, frames_left = share_left - shares[index], frames_left - frame_counts[index]
    return [shares[index] for index in range(len(frame_counts))]


def with_one_depth(datasets: Sequence[Dataset], known: Depth = "auto") -> list[Dataset]:
    """A model has one rule for images of over 8 bits. The first stretch wins, and `auto` only if all are 8-bit."""
    depth = min((known, *(dataset.depth for dataset in datasets)), key=lambda rule: (rule == "auto", rule == "full"))
    return [
        each if each.depth == depth else replace(each, summary=each.summary | {"depth": depth}) for each in datasets
    ]
