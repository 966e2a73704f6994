"""Frames from across a dataset, each beside its label as it will be read."""

from pathlib import Path

import numpy as np

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.classes import Palette
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.images import decode_image, orient, read_file, resize_image, resize_label
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.files.pictures import blend, colorize, contact_sheet, legend
from dpcl_cli.data.indexing.journal import Journal

FRAMES = 4
WIDTH = 384


def draw_preview(
    root: Path, pairs: list[Pair], journal: Journal, encoding: Encoding, palette: Palette, depth: Depth
) -> np.ndarray:
    rows = []
    present: set[int] = set()
    for pair in pairs[:: max(1, len(pairs) // FRAMES)][:FRAMES]:
        scan, image_path, label_path = journal[pair], root / pair.image, root / pair.label
        size = (min(max(1, round(scan.height * WIDTH / scan.width)), 4 * WIDTH), WIDTH)
        pixels = decode_image(read_file(image_path), image_path).pixels(depth)
        image = resize_image(orient(pixels, scan.orientation), size)
        stored = decode_label(read_file(label_path), label_path, from_alpha=scan.reading.from_alpha)
        label = resize_label(stored.translate(encoding.class_of), size)
        rows.append([image, colorize(label, palette), blend(image, label, palette)])
        present.update(scan.class_pixels(encoding))
    sheet = contact_sheet(rows, ["image", "label", "both"], WIDTH)
    return np.vstack([sheet, legend(palette, sorted(present), sheet.shape[1])])
