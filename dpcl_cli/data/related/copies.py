"""Copies of a frame: the same file, or one that was saved again, resized, brightened, mirrored or turned."""

from collections.abc import Iterator, Sequence

import numpy as np

from dpcl_cli.data.related import thumbnails
from dpcl_cli.data.related.thumbnails import BLANK, SIDE, Sketch, chunks, decode_thumbnails, distance, edges, shades

CANDIDATES = 6
FREQUENCIES = 4
SEARCH_RADIUS = 0.3
# How far a copy's edges may be from the original's: a share of what sets that apart from other frames, within limits.
SHARE, TIGHTEST, LOOSEST = 0.3, 0.03, 0.15
RESIZING_PIXELS, MAX_RESIZING = 8, 0.25  # and further if it was resized, which shifts a small image's edges most


def find_copies(frames: Sequence[Sketch], originals: Sequence[Sketch]) -> Iterator[tuple[int, int]]:
    """Places in `frames`, each with the places of some of its copies in `originals`. Blank frames have none."""
    by_content = {each.sha256: place for place, each in enumerate(originals) if each.thumbnail != BLANK}
    for place, frame in enumerate(frames):
        if frame.sha256 in by_content and frame.thumbnail != BLANK:
            yield place, by_content[frame.sha256]

    asked = [place for place, each in enumerate(frames) if each.thumbnail]
    # One of each thumbnail, or many equal ones would take up all the candidates.
    known = list({each.thumbnail: place for place, each in enumerate(originals) if each.thumbnail}.values())
    if asked and known:
        for one, other in _near_copies([frames[place] for place in asked], [originals[place] for place in known]):
            yield asked[one], known[other]


def _near_copies(frames: list[Sketch], originals: list[Sketch]) -> Iterator[tuple[int, int]]:
    """A tree of coarse outlines gives each frame a few candidates, so the time is not quadratic."""
    from scipy.spatial import KDTree

    asked, known = decode_thumbnails(frames), decode_thumbnails(originals)
    sizes, known_sizes = (np.sort([each.size for each in side]) for side in (frames, originals))
    tree = KDTree(np.concatenate([_outlines(known[part]) for part in chunks(len(known))]))
    sample = np.concatenate([side[thumbnails.sample_places(len(side), 128)] for side in (asked, known)])
    common = edges(sample).sum(0) / (len(sample) + 1)  # a few frames say little about what is common
    for part in chunks(len(asked)):
        _, nearest = tree.query(_outlines(asked[part]), CANDIDATES, eps=2, distance_upper_bound=SEARCH_RADIUS)
        ones, ranks = np.nonzero(nearest < len(known))
        others = nearest[ones, ranks]
        candidates = edges(known[others])
        cosines = np.einsum("nti,ni->nt", edges(thumbnails.turned(asked[part]))[ones], candidates).max(1)
        limits = _tolerances(np.linalg.norm(candidates - common, axis=1), sizes[part][ones], known_sizes[others])
        is_copy = distance(cosines) < limits
        yield from zip((ones[is_copy] + part.start).tolist(), others[is_copy].tolist(), strict=True)


def _tolerances(distinctness: np.ndarray, sizes: np.ndarray, other_sizes: np.ndarray) -> np.ndarray:
    resizing = np.minimum(RESIZING_PIXELS / np.minimum(sizes, other_sizes)[:, 0], MAX_RESIZING)
    is_resized = (sizes != other_sizes).any(1)
    return np.clip(SHARE * distinctness, TIGHTEST, LOOSEST) + is_resized * distinctness * resizing


def _outlines(small: np.ndarray) -> np.ndarray:
    """The lowest cosine frequencies. Mirroring changes their signs and turning swaps them, so both are dropped."""
    basis = np.cos(np.pi / SIDE * np.outer(np.arange(FREQUENCIES), np.arange(SIDE) + 0.5))
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    spectrum = np.abs(basis @ shades(small).reshape(small.shape) @ basis.T)
    swapped, is_upper = spectrum.transpose(0, 2, 1), np.tri(FREQUENCIES) == 0
    return np.where(is_upper, np.maximum(spectrum, swapped), np.minimum(spectrum, swapped)).reshape(len(small), -1)
