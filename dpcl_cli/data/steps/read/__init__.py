"""Step 3: one pass over every frame. Shapes are drawn first, so that all that follows sees only masks."""

import re
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.annotations.legend import class_finder
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.files.images import UnusableFile, read_file
from dpcl_cli.data.files.labels import LOSSY, decode_label
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.read.drawing import draw_label, drawn_pixels
from dpcl_cli.data.steps.read.rotation import with_exif
from dpcl_cli.data.steps.read.scan import Decoding, is_in_alpha, scan_pair
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar, say

Result = TypeVar("Result")


def read(export: Export, pairs: list[Pair], snap: bool, folder: Path, workers: int, findings: Findings) -> Scans:
    """The scans of the usable pairs. Those that an earlier attempt left in `folder` are not made again."""
    root = export.root

    def go_through(
        pairs: list[Pair], work: Callable[[Pair], Result], keep: Callable[[Result], None], title: str, done: int = 0
    ) -> None:
        """The workers do the `work`, and its results are kept in order. An unusable file skips only its own frame."""

        def attempt(pair: Pair) -> Result | UnusableFile:
            try:
                return work(pair)
            except UnusableFile as fault:
                return fault

        with (
            progress_bar(title, done + len(pairs), "frame", done) as bar,
            closing(prefetch(attempt, pairs, workers)) as results,
        ):
            for pair, result in zip(pairs, results, strict=True):
                if isinstance(result, UnusableFile):
                    findings.skip(pair.image if result.path == root / pair.image else pair.label, result.reason)
                else:
                    keep(result)
                bar.update()

    from_alpha = not export.draw and is_in_alpha(root, pairs)
    decoding = Decoding(from_alpha, snap or export.description.snap, export.description.bands)
    index_of = class_finder(export.legend, export.description)

    def pixels_of(pair: Pair) -> np.ndarray:
        if export.draw:
            return drawn_pixels(export.draw, index_of, root, pair)
        return decode_label(read_file(root / pair.label), root / pair.label, from_alpha=decoding.from_alpha).pixels

    pairs = with_exif(export, pairs, pixels_of, workers, findings)
    if export.draw:
        drawn: list[Pair] = []
        if export.pairs is None:  # masks that are translated into the run
            pairs = [pair._replace(origins=(pair.label,)) for pair in pairs]
        go_through(pairs, partial(draw_label, pixels_of, folder), drawn.append, "draw labels")
        pairs = drawn

    scans = Scans.resume(folder, root, pairs, decoding)
    waiting = [pair for pair in pairs if pair not in scans]
    if done := len(pairs) - len(waiting):
        say(f"Continuing: {done} of the {len(pairs)} images of {folder.name} were checked before.")
    go_through(waiting, partial(scan_pair, root, decoding), scans.add, f"prepare {folder.name}", done)
    if not (usable := [pair for pair in pairs if pair in scans]):
        raise _nothing_usable(root, decoding, findings)
    if decoding.from_alpha:
        findings.notes.append("The labels have one colour throughout, so they are read from their alpha channel.")
    return scans.of(usable)


def _nothing_usable(root: Path, decoding: Decoding, findings: Findings) -> DpclError:
    cause = f"No image in {root} is usable: {findings.first_skips()}."
    if not decoding.lossy and any(skip["reason"].startswith(LOSSY) for skip in findings.skipped):
        return Refusal(cause, "Export the labels as PNG, or snap their values to the nearest class", snap=True)
    if any(re.match(r"it has \d+ band", skip["reason"]) for skip in findings.skipped):
        return DpclError(f"{cause} Choose three of their bands, as in --bands 1,2,3.")
    return DpclError(f"{cause} Fix or replace the files.")
