"""Scored frames that a training has all but seen."""

from collections.abc import Sequence

from dpcl_cli.data.related.copies import find_copies
from dpcl_cli.data.related.neighbours import find_neighbours
from dpcl_cli.data.related.thumbnails import Sketch
from dpcl_cli.data.related.variants import original_photos

MAX_CHANGE = 0.7  # neighbours that differ more stay together in a split, but are not worth a warning


def describe_leaks(scored: Sequence[Sketch], trained: Sequence[Sketch], is_one_dataset: bool) -> str | None:
    """How many there are of each kind, with an example. Names mean something only within one dataset."""
    kinds = {"copies of": dict(find_copies(scored, trained))}
    if is_one_dataset:
        kinds["augmented variants of"], kinds["video frames next to"] = _by_names(scored, trained)
    parts, seen = [], set[int]()
    for kind, leaks in kinds.items():
        if new := sorted(leaks.keys() - seen):
            example = f"{scored[new[0]].name} and {trained[leaks[new[0]]].name}"
            parts.append(f"{len(new):,} of its {len(scored):,} frames are {kind} training frames, such as {example}")
            seen.update(new)
    return "; ".join(parts) or None


def _by_names(scored: Sequence[Sketch], trained: Sequence[Sketch]) -> tuple[dict[int, int], dict[int, int]]:
    """The variants and the neighbours: places in `scored`, each with a place in `trained`."""
    frames = [*scored, *trained]
    photos = original_photos([frame.name for frame in frames])
    in_training = {photo: place for place, photo in enumerate(photos[len(scored) :])}
    beside_training = {}
    for earlier, later, change in find_neighbours(frames, photos):
        for one, other in ((photos[earlier], photos[later]), (photos[later], photos[earlier])):
            if change < MAX_CHANGE and other in in_training:
                beside_training[one] = in_training[other]
    variants, neighbours = (
        {place: known[photo] for place, photo in enumerate(photos[: len(scored)]) if photo in known}
        for known in (in_training, beside_training)
    )
    return variants, neighbours
