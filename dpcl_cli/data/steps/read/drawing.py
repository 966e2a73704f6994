"""Labels that an export holds as shapes, drawn into the run. Each file is named by the hash of its pixels."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path

import cv2

from dpcl_cli.data.annotations.interface import Draw, Pair
from dpcl_cli.data.files.images import shown_size
from dpcl_cli.runs.files import write_bytes

DRAWN = "labels"


def draw_label(draw: Draw, index_of: Callable[[str], int], root: Path, folder: Path, pair: Pair) -> Pair:
    """The pair with the absolute path of its drawn label."""
    label = draw(pair, shown_size(root / pair.image), index_of)
    name = hashlib.sha256(repr(label.shape).encode() + label.tobytes()).hexdigest()
    path, content = folder.absolute() / DRAWN / name[:2] / f"{name}.png", cv2.imencode(".png", label)[1].tobytes()
    if not path.is_file() or path.read_bytes() != content:
        write_bytes(path, content)
    return pair._replace(label=path.as_posix(), pixel_hash=name)


def remove_unused(folder: Path, pairs: Iterable[Pair]) -> None:
    used = {pair.label for pair in pairs}
    for path in (folder.absolute() / DRAWN).glob("*/*"):
        if path.as_posix() not in used:
            path.unlink()
