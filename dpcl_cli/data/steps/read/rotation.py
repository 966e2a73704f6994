"""How labels lie on photos that EXIF rotates. No file says, so each way is tried against the photos' edges."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.description import Exif
from dpcl_cli.data.files.images import (
    UnusableFile,
    decode_image,
    header_orientation,
    orient,
    read_file,
    resize_image,
    resize_label,
)
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.read.scan import fitting_orientation, spread
from dpcl_cli.parallel import prefetch

WAYS: tuple[Exif | None, ...] = (None, *get_args(Exif))  # of those that fit alike, the first is taken
PEEKS = 16  # among the photos that lie sideways, and again among the others
SIDE = 128
# Differences of `_fit`. On real photos, the right way leads by about 0.7 and hardly ever trails by 0.4.
NOISE, CLEAR_LEAD, SURE_LEAD = 0.25, 0.4, 1.2
MIXED_SHARE = 0.25  # of photos that clearly fit another way, from which each is judged by itself
_MEANINGS = {
    "upright": "were drawn on the upright photos, whatever size their files state",
    "stretched": "were drawn on the upright photos, then scaled to the unrotated size, as Label Studio exports them",
    "stored": "were drawn without that rotation",
}


def with_exif(
    export: Export, pairs: list[Pair], pixels_of: Callable[[Pair], np.ndarray], workers: int, findings: Findings
) -> list[Pair]:
    """The pairs, each with the way in which its label lies. A tool treats all photos alike, so a sample decides."""
    with closing(prefetch(lambda pair: header_orientation(export.root / pair.image), pairs, workers)) as found:
        rotated = {pair: orientation for pair, orientation in zip(pairs, found, strict=True) if orientation != 1}

    def fits_of(chosen: Sequence[Pair]) -> np.ndarray:
        with closing(prefetch(partial(_fits, export.root, pixels_of), chosen, workers)) as fits:
            return np.array(list(fits))

    ways: dict[Pair, Exif | None] = dict.fromkeys(rotated, export.description.exif)
    if rotated and export.description.exif is None:
        groups = ([pair for pair in rotated if (rotated[pair] >= 5) == is_sideways] for is_sideways in (True, False))
        fits = fits_of([pair for group in groups for pair in spread(group, PEEKS)])
        best, is_sure = _best_way(fits, max(rotated.values()) >= 5)
        ways = dict.fromkeys(rotated, WAYS[best])
        lead = f"{len(rotated)} photos, such as {next(iter(rotated)).image}, have an EXIF rotation"
        dissent = fits.max(1) - fits[:, best]
        if np.mean(dissent > CLEAR_LEAD) >= MIXED_SHARE or dissent.max() > SURE_LEAD:
            for pair, own in zip(rotated, fits_of([*rotated]), strict=True):
                ways[pair] = WAYS[own.argmax() if own.max() - own[best] > CLEAR_LEAD else best]
            findings.notes.append(
                f"{lead}, and their labels seem to follow it in different ways, so each is aligned separately. "
                "Check the preview. If one tool made all the labels, add --exif upright, stretched or stored."
            )
        elif not is_sure:
            findings.notes.append(
                f"{lead}, and it is unclear whether their labels follow it. If the labels miss their objects in the "
                "preview, add --exif stretched (for Label Studio's COCO export), --exif upright or --exif stored."
            )
        elif way := WAYS[best]:
            findings.notes.append(f"{lead}. Their labels {_MEANINGS[way]}, and are read that way (--exif {way}).")
    return [pair._replace(exif=ways.get(pair)) for pair in pairs]


def _best_way(fits: np.ndarray, has_sizes: bool) -> tuple[int, bool]:
    """Its place in WAYS, and whether it beats all others. Where sizes speak for the first, it holds unless beaten."""

    def beats(one: int, other: int) -> bool:
        leads = fits[:, one] - fits[:, other]
        return bool(leads.sum() >= NOISE * math.sqrt(np.count_nonzero(leads)))

    best = int(fits.sum(0).argmax())
    best = 0 if has_sizes and not beats(best, 0) else best
    return best, all(beats(best, other) for other in range(len(WAYS)))


def _fits(root: Path, pixels_of: Callable[[Pair], np.ndarray], pair: Pair) -> np.ndarray:
    """How well the label fits in each of WAYS. What is unusable fits in none, and is reported when it is read."""
    path, fits = root / pair.image, np.zeros(len(WAYS))
    with suppress(UnusableFile):
        image = decode_image(read_file(path), path)
        stored = image.pixels("stretch")
        small = resize_image(stored, (min(SIDE, *stored.shape[:2]),) * 2)
        for place, way in enumerate(WAYS):
            with suppress(UnusableFile):
                label = pixels_of(pair._replace(exif=way))
                fits[place] = _fit(
                    orient(small, fitting_orientation(stored, image.orientation, label, way, path)), label
                )
    return fits


def _fit(image: np.ndarray, label: np.ndarray) -> float:
    """The logarithm of the image's mean contrast across the label's outlines."""
    values, regions = image.astype(np.int16), resize_label(label, image.shape[:2])
    steps = np.concatenate([np.diff(values, axis=axis)[np.diff(regions, axis=axis) != 0] for axis in (0, 1)])
    return math.log1p(np.abs(steps).mean()) if steps.size else 0
