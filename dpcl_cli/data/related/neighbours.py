"""Neighbours in a video: frames with successive numbers that look more alike than other frames do."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.related.thumbnails import Sketch, chunks, decode_thumbnails, distance, sample_places, shades, turned
from dpcl_cli.data.related.variants import Photo

COUNTERS = 3  # any of a name's last numbers may be the one that counts the frames
STRANGERS = 48
SAME_PICTURE = 0.01
CLEARLY_ALIKE, ALIKE = 0.35, 0.7
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")  # Label Studio's, which is random
_SPLIT_FOLDER = re.compile(r"(?<![^/])(?:train(?:ing)?|val(?:id|idation)?|test(?:ing)?)(?![^/])", re.IGNORECASE)


class Neighbours(NamedTuple):
    earlier: int
    later: int
    change: float
    """Their distance, as a share of the usual one between two frames."""


def find_neighbours(frames: Sequence[Sketch], photos: Sequence[Photo]) -> Iterator[Neighbours]:
    """One frame stands for all variants of its photo."""
    places = list({photo: place for place, photo in enumerate(photos) if frames[place].thumbnail}.values())
    if len(places) < 4:
        return
    small = decode_thumbnails([frames[place] for place in places])
    turns = 8 if len(set(photos)) < len(photos) else 1  # a variant may be mirrored or turned
    names, usual = _names([photos[place] for place in places]), _usual_distances(small, turns)
    for counter in (*range(COUNTERS), None):
        if not (runs := _numbered_runs(names, counter)):
            continue
        steps = np.array([step for run in runs for step in pairwise(run)])
        changes = _distances(small, steps, turns) / usual[steps].min(1)
        is_footage, ends = _is_footage(changes), np.cumsum([len(run) - 1 for run in runs])
        is_linked = np.concatenate([_links(part, is_footage) for part in np.split(changes, ends[:-1])])
        if counter is None:  # this order also leads from one video's end to the next one's start
            is_linked &= changes < ALIKE
        for (earlier, later), change in zip(steps[is_linked].tolist(), changes[is_linked].tolist(), strict=True):
            yield Neighbours(places[earlier], places[later], change)


def _names(photos: list[Photo]) -> list[str]:
    """A video may be spread over the splits' folders, unless each of them starts its numbers anew."""
    if any(_UPLOAD_PREFIX.match(photo.stem) and not photo.stem[:8].isdecimal() for photo in photos):  # or it is a date
        photos = [photo._replace(stem=_UPLOAD_PREFIX.sub("", photo.stem)) for photo in photos]
    pooled = [f"{_SPLIT_FOLDER.sub('', photo.folder)}/{photo.stem}" for photo in photos]
    return pooled if len(set(pooled)) == len(pooled) else ["/".join(photo) for photo in photos]


def _numbered_runs(names: list[str], counter: int | None) -> list[list[int]]:
    """Places of names that differ only in one number, in its order. `counter` is that number's place from the end.

    With None, all of a name's numbers count together, as those of a time do.
    """
    runs = defaultdict(list)
    for place, name in enumerate(names):
        numbers = list(re.finditer("[0-9]+", name))
        if counter is None and len(numbers) > 1:
            runs[*re.split("[0-9]+", name)].append(([int(number[0]) for number in numbers], place))
        elif counter is not None and len(numbers) > counter:
            number = numbers[-1 - counter]
            runs[name[: number.start()], name[number.end() :]].append(([int(number[0])], place))
    return [[place for _, place in sorted(run)] for run in runs.values() if len(run) > 1]


def _is_footage(changes: np.ndarray) -> bool:
    """Unrelated frames change by about 1. The fewer the steps, the further below that they must be."""
    moving = changes[changes > SAME_PICTURE]
    return len(moving) >= 3 and bool(np.median(moving) < 0.9 - 0.5 / math.sqrt(len(moving)))


def _links(changes: np.ndarray, is_footage: bool) -> np.ndarray:
    """Footage is joined up to each cut. Among stills, it takes three frames in a row that are clearly alike."""
    if is_footage or (len(changes) >= 8 and _is_footage(changes)):
        padded = np.pad(changes, 1)
        is_peak = changes >= np.maximum(padded[:-2], padded[2:])
        return ~is_peak | (changes < min(np.median(changes) + 0.5, 1.05))
    is_alike = np.pad(changes < CLEARLY_ALIKE, 1)
    return is_alike[1:-1] & (is_alike[:-2] | is_alike[2:])


def _distances(small: np.ndarray, steps: np.ndarray, turns: int) -> np.ndarray:
    """In the best of the first `turns`."""
    pairs = (steps[part].T for part in chunks(len(steps)))
    cosines = [
        np.einsum("nti,ni->nt", shades(turned(small[one])[:, :turns]), shades(small[other])) for one, other in pairs
    ]
    return distance(np.concatenate(cosines).max(1))


def _usual_distances(small: np.ndarray, turns: int) -> np.ndarray:
    """Each frame's mean distance to a spread of the others."""
    places = sample_places(len(small), STRANGERS)
    strangers = shades(turned(small[places])[:, :turns])
    cosines = (np.tensordot(shades(small[part]), strangers, (1, 2)).max(2) for part in chunks(len(small)))
    sums = np.concatenate([distance(part).sum(1) for part in cosines])
    return np.maximum(sums / (len(places) - np.isin(np.arange(len(small)), places)), SAME_PICTURE)
