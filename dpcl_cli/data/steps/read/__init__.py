"""Step 3: one pass over every frame. Shapes are drawn first, so that all that follows sees only masks."""

from contextlib import closing
from pathlib import Path

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.files.labels import LOSSY
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.read.drawing import as_masks
from dpcl_cli.data.steps.read.scan import Decoding, Scan, is_in_alpha, scan_pair
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar, say


def read(export: Export, pairs: list[Pair], snap: bool, folder: Path, workers: int, findings: Findings) -> Scans:
    """The scans of the usable pairs. Those that an earlier attempt left in `folder` are not made again."""
    root, pairs = export.root, as_masks(export, pairs, folder, workers, findings)
    decoding = Decoding(is_in_alpha(root, pairs), snap or export.description.snap)
    scans = Scans.resume(folder, root, pairs, decoding)

    def attempt(pair: Pair) -> Scan | UnusableFile:
        try:
            return scan_pair(root, pair.image, pair.label, decoding)
        except UnusableFile as fault:
            return fault

    waiting = [pair for pair in pairs if pair not in scans]
    if done := len(pairs) - len(waiting):
        say(f"Continuing: {done} of the {len(pairs)} frames of {folder.name} were checked before.")
    with (
        progress_bar(f"prepare {folder.name}", len(pairs), "frame", done) as bar,
        closing(prefetch(attempt, waiting, workers)) as results,
    ):
        for pair, result in zip(waiting, results, strict=True):
            if isinstance(result, Scan):
                scans.add(result)
            else:
                findings.skip(pair.label if result.path == root / pair.label else pair.image, result.reason)
            bar.update()
    if not (usable := [pair for pair in pairs if pair in scans]):
        raise _nothing_usable(root, decoding, findings)
    if decoding.from_alpha:
        findings.notes.append("The labels have one colour throughout, so they are read from their alpha channel.")
    return scans.of(usable)


def _nothing_usable(root: Path, decoding: Decoding, findings: Findings) -> DpclError:
    cause = f"No frame in {root} is usable: {findings.first_skips()}."
    if not decoding.lossy and any(skip["reason"].startswith(LOSSY) for skip in findings.skipped):
        return Refusal(cause, "Export the labels as PNG, or snap their values to the nearest class", snap=True)
    return DpclError(f"{cause} Mend or replace the files.")
