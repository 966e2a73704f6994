"""Labels that an export holds as shapes, drawn into the run. Each file is named by the hash of its pixels."""

import hashlib
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import cv2

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.annotations.legend import class_finder
from dpcl_cli.data.files.images import UnusableFile, shown_size
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar
from dpcl_cli.runs.files import write_bytes

DRAWN = "labels"


def as_masks(export: Export, pairs: list[Pair], folder: Path, workers: int, findings: Findings) -> list[Pair]:
    """The pairs as they are if their labels are masks. Else each with the absolute path of its drawn label."""
    if (draw_shapes := export.draw) is None:
        return pairs
    root, index_of = export.root, class_finder(export.legend, export.description.classes)

    def draw(pair: Pair) -> Pair | UnusableFile:
        try:
            label = draw_shapes(pair, shown_size(root / pair.image), index_of)
        except UnusableFile as fault:
            return fault
        name = hashlib.sha256(repr(label.shape).encode() + label.tobytes()).hexdigest()
        path, content = folder.absolute() / DRAWN / name[:2] / f"{name}.png", cv2.imencode(".png", label)[1].tobytes()
        if not path.is_file() or path.read_bytes() != content:
            write_bytes(path, content)
        return pair._replace(label=path.as_posix(), pixel_hash=name)

    drawn = []
    with progress_bar("draw labels", len(pairs), "frame") as bar, closing(prefetch(draw, pairs, workers)) as results:
        for pair, result in zip(pairs, results, strict=True):
            if isinstance(result, Pair):
                drawn.append(result)
            else:
                findings.skip(pair.image if result.path == root / pair.image else pair.label, result.reason)
            bar.update()
    return drawn


def remove_unused(folder: Path, pairs: Iterable[Pair]) -> None:
    used = {pair.label for pair in pairs}
    for path in (folder.absolute() / DRAWN).glob("*/*"):
        if path.as_posix() not in used:
            path.unlink()
