"""Scored frames that are nearly the same as a training frame."""

from collections.abc import Sequence
from typing import NamedTuple

from dpcl_cli.data.related.copies import find_copies
from dpcl_cli.data.related.neighbours import ALIKE, find_neighbours
from dpcl_cli.data.related.thumbnails import Sketch
from dpcl_cli.data.related.variants import original_photos

_PHRASES = {"copy": "copies of", "variant": "augmented variants of", "neighbour": "video frames next to"}


class Leak(NamedTuple):
    frame: str
    kind: str
    training_frame: str


def find_leaks(scored: Sequence[Sketch], trained: Sequence[Sketch], is_one_dataset: bool) -> list[Leak]:
    """At most one for each scored frame. Names mean something only within one dataset."""
    kinds = {"copy": dict(find_copies(scored, trained))}
    if is_one_dataset:
        kinds["variant"], kinds["neighbour"] = _by_names(scored, trained)
    leaks: dict[int, Leak] = {}
    for kind, found in kinds.items():
        for place, other in sorted(found.items()):
            leaks.setdefault(place, Leak(scored[place].name, kind, trained[other].name))
    return [*leaks.values()]


def describe_leaks(leaks: Sequence[Leak], scored: int) -> str:
    """How many there are of each kind, with an example."""
    parts = []
    for kind, phrase in _PHRASES.items():
        if own := [leak for leak in leaks if leak.kind == kind]:
            example = f"{own[0].frame} and {own[0].training_frame}"
            parts.append(f"{len(own):,} of its {scored:,} frames are {phrase} training frames, such as {example}")
    return "; ".join(parts)


def _by_names(scored: Sequence[Sketch], trained: Sequence[Sketch]) -> tuple[dict[int, int], dict[int, int]]:
    """The variants and the neighbours: places in `scored`, each with a place in `trained`."""
    frames = [*scored, *trained]
    photos = original_photos([frame.name for frame in frames])
    in_training = {photo: place for place, photo in enumerate(photos[len(scored) :])}
    beside_training = {}
    for earlier, later, change in find_neighbours(frames, photos):
        for one, other in ((photos[earlier], photos[later]), (photos[later], photos[earlier])):
            if change < ALIKE and other in in_training:  # those that differ more are not worth a warning
                beside_training[one] = in_training[other]
    variants, neighbours = (
        {place: known[photo] for place, photo in enumerate(photos[: len(scored)]) if photo in known}
        for known in (in_training, beside_training)
    )
    return variants, neighbours
