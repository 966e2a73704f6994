"""Frames that belong on one side of a split."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.related.copies import find_copies
from dpcl_cli.data.related.neighbours import find_neighbours
from dpcl_cli.data.related.thumbnails import Sketch
from dpcl_cli.data.related.variants import original_photos


class Family(NamedTuple):
    clip: int  # shared by neighbours in a video, and by all that share a photo with one of them
    photo: int  # shared by copies and variants


def find_families(frames: Sequence[Sketch]) -> dict[str, Family]:
    """By name, for the frames that have relatives."""
    photos = original_photos([frame.name for frame in frames])
    last = {photo: place for place, photo in enumerate(photos)}
    variants = ((place, last[photo]) for place, photo in enumerate(photos))
    same_photo = _leaders(len(frames), chain(variants, find_copies(frames, frames)))
    neighbours = ((earlier, later) for earlier, later, _ in find_neighbours(frames, photos))
    same_clip = _leaders(len(frames), chain(enumerate(same_photo), neighbours))
    sizes = np.bincount(same_clip, minlength=1)
    families = zip(frames, same_clip, same_photo, strict=True)
    return {frame.name: Family(clip, photo) for frame, clip, photo in families if sizes[clip] > 1}


def _leaders(count: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """For each place, the lowest that a chain of links leads to."""
    parents = list(range(count))

    def leader(place: int) -> int:
        while parents[place] != place:
            parents[place] = parents[parents[place]]
            place = parents[place]
        return place

    for link in links:
        low, high = sorted(map(leader, link))
        parents[high] = low
    return [leader(place) for place in range(count)]
