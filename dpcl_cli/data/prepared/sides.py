"""Whether left and right matter in a dataset, so that a mirrored frame would have wrong labels."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import cv2
import numpy as np

from dpcl_cli.data.files.images import resize_image, resize_label
from dpcl_cli.data.prepared.dataset import Dataset, evenly_spread

MEASURED_FRAMES, MIN_FRAMES = 40, 4
MAX_SIDE = 256
MAX_AREA_RATIO, MAX_LENGTH_RATIO = 3, 2
SAME_COLOR = 25  # in RGB, beyond the spread within the classes
MIN_LEAN = 0.1  # a triangle that points sideways has 0.57
SHORT_SIDES = {"l": "r", "lt": "rt"}

Images = Callable[[int], np.ndarray]


class Region(NamedTuple):
    """A class in one frame. Lengths are shares of the frame's width or height."""

    frame: int
    class_index: int
    area: float
    x: float
    y: float
    x_spread: float
    y_spread: float
    leans: tuple[float, ...]  # the standardised moments whose sign a mirror changes


def why_sides_matter(datasets: Sequence[Dataset]) -> str | None:
    """The evidence, as a clause. None if mirroring seems safe in all of them."""
    if pair := _named_pair([name for dataset in datasets for name in dataset.classes]):
        return f"mirroring would swap {pair[0]} and {pair[1]}"
    return next(filter(None, map(_evidence, datasets)), None)


def _evidence(dataset: Dataset) -> str | None:
    frames = evenly_spread(dataset.training_frames(), MEASURED_FRAMES)
    labels = [resize_label(dataset.read_label(frame), _reduced(frame.height, frame.width)) for frame in frames]

    @cache
    def images(place: int) -> np.ndarray:
        return resize_image(dataset.read_image(frames[place]), labels[place].shape)

    return evidence_in_labels(dataset.classes, labels, images)


def evidence_in_labels(names: Sequence[str], labels: Sequence[np.ndarray], images: Images) -> str | None:
    """`images` gives the image of a label's place. It is asked only where the labels leave a doubt."""
    regions: dict[int, list[Region]] = {}
    for place, label in enumerate(labels):
        for region in _regions(place, label, len(names)):
            regions.setdefault(region.class_index, []).append(region)
    regions = {index: own for index, own in sorted(regions.items()) if len(own) >= MIN_FRAMES}
    for one, other in combinations(regions, 2):
        pairs = _paired(regions[one], regions[other])
        if _face_each_other(pairs, len(regions)) and _look_alike(pairs, labels, images):
            return (
                f"mirroring would swap {names[one]} and {names[other]}, which look alike and each stay on one side of "
                "the image"
            )
        if _mirror_each_other(pairs, len(regions)) and _look_alike(pairs, labels, images):
            return f"mirroring would swap {names[one]} and {names[other]}, whose shapes are mirror images"
    for index, own in regions.items():
        if _keeps_to_a_side(own, len(regions)):
            twins = [_has_twin(labels[region.frame] == index, images(region.frame)) for region in own]
            if np.mean(twins) >= 0.7:
                return (
                    f"{names[index]} stays on one side of the image, and something that looks like it lies on the other"
                )
    return None


def _named_pair(names: Sequence[str]) -> tuple[str, str] | None:
    """Such as left_arm and right_arm, which change places when a person turns round."""
    # Class names are in lower case, so LeftArm has become one word.
    by_words = {tuple(re.findall(r"[^\W\d_]+|\d+", name.lower())): name for name in names}
    for words, name in by_words.items():
        mirrored = tuple(SHORT_SIDES.get(word, word.replace("left", "right")) for word in words)
        if mirrored != words and mirrored in by_words:
            return name, by_words[mirrored]
    return None


def _reduced(height: int, width: int) -> tuple[int, int]:
    return min(height, MAX_SIDE), min(width, MAX_SIDE)


def _regions(place: int, label: np.ndarray, class_count: int) -> Iterator[Region]:
    height, width = label.shape
    for index in np.flatnonzero(np.bincount(label.ravel())[:class_count]).tolist():
        moments = cv2.moments((label == index).view(np.uint8))
        area, x, y = moments["m00"], moments["m10"], moments["m01"]
        centre = (x / area + 0.5) / width, (y / area + 0.5) / height
        across, down = (math.sqrt(abs(moments[key]) / area) for key in ("mu20", "mu02"))
        leans = tuple(moments[f"mu{p}{q}"] / max(area * across**p * down**q, 1) for p, q in ((1, 1), (3, 0), (1, 2)))
        yield Region(place, index, area / label.size, *centre, across / width, down / height, leans)


def _paired(ones: list[Region], others: list[Region]) -> list[tuple[Region, Region]]:
    """Within a frame; or across frames, if the classes seldom share one."""
    by_frame = {other.frame: other for other in others}
    together = [(one, by_frame[one.frame]) for one in ones if one.frame in by_frame]
    return together if 2 * len(together) >= min(len(ones), len(others)) else list(zip(ones, others, strict=False))


def _face_each_other(pairs: list[tuple[Region, Region]], class_count: int) -> bool:
    """Side by side, of like size and shape, and in one order."""
    orders = [
        one.x < other.x
        for one, other in pairs
        if abs(one.x - other.x) > max(one.x_spread + other.x_spread, abs(one.y - other.y)) and _match(one, other)
    ]
    return len(orders) >= 0.6 * len(pairs) and _is_lopsided(orders, math.comb(class_count - 1, 2))


def _mirror_each_other(pairs: list[tuple[Region, Region]], class_count: int) -> bool:
    """Of like size, and leaning opposite ways wherever they lie, as two arrows or a pair of shoes do."""
    leans = [(one.leans, other.leans) for one, other in pairs if _match(one, other)]
    if len(leans) < 0.6 * len(pairs):
        return False
    for ones, others in np.transpose(leans):
        is_opposite = (np.abs(ones - others) > 2 * MIN_LEAN) & (np.abs(ones + others) < np.abs(ones - others) / 2)
        orders = (ones > others)[is_opposite].tolist()
        if is_opposite.mean() >= 0.8 and _is_lopsided(orders, math.comb(class_count - 1, 2)):
            return True
    return False


def _match(one: Region, other: Region) -> bool:
    return (
        _is_within(MAX_AREA_RATIO, one.area, other.area)
        and _is_within(MAX_LENGTH_RATIO, one.x_spread, other.x_spread)
        and _is_within(MAX_LENGTH_RATIO, one.y_spread, other.y_spread)
    )


def _is_within(ratio: float, one: float, other: float) -> bool:
    return max(one, other) <= ratio * min(one, other)


def _keeps_to_a_side(regions: list[Region], class_count: int) -> bool:
    sides = [region.x < 0.5 for region in regions if abs(region.x - 0.5) > 1.5 * region.x_spread]
    return len(sides) >= 0.8 * len(regions) and _is_lopsided(sides, class_count - 1)


def _is_lopsided(outcomes: list[bool], trials: int) -> bool:
    """Whether four in five agree, and chance would hardly bring that about in so many `trials`."""
    count, agreeing = len(outcomes), max(sum(outcomes), len(outcomes) - sum(outcomes))
    chance = 2 * sum(math.comb(count, more) for more in range(agreeing, count + 1)) / 2**count
    return count >= MIN_FRAMES and agreeing >= 0.8 * count and chance * trials <= (0.125 if agreeing == count else 0.01)


def _look_alike(pairs: list[tuple[Region, Region]], labels: Sequence[np.ndarray], images: Images) -> bool:
    """Classes that their colours tell apart stay right in a mirror."""
    excesses = []
    for pair in pairs:
        one, other = (images(region.frame)[labels[region.frame] == region.class_index] for region in pair)
        spread = np.linalg.norm(one.std(0) + other.std(0)) / 4
        excesses.append(np.linalg.norm(one.mean(0) - other.mean(0)) - spread)
    return bool(np.median(excesses) < SAME_COLOR)


def _has_twin(mask: np.ndarray, image: np.ndarray) -> bool:
    """Whether the mirrored place stands out from its surroundings as the class does, like an unlabelled other lung."""
    reach = 2 * round(math.sqrt(mask.sum()) / 4) + 3
    around = cv2.dilate(mask.view(np.uint8), np.ones((reach, reach), np.uint8)).view(bool) & ~mask
    own, opposite = (side[mask].mean(0) - side[around].mean(0) for side in (image, image[:, ::-1]))
    return bool(np.linalg.norm(own) > SAME_COLOR and np.linalg.norm(own - opposite) < 0.6 * np.linalg.norm(own))
