"""The classes' colours, and frames from across the dataset, each beside its label as it will be read."""

from pathlib import Path

import numpy as np

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.annotations.legend import colors_of
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE, Palette
from dpcl_cli.data.encodings import has_color, is_in_red
from dpcl_cli.data.files.images import decode_image, orient, read_file, resize_image, resize_label
from dpcl_cli.data.files.labels import Symbol, decode_label
from dpcl_cli.data.files.pictures import blend, colorize, contact_sheet, legend
from dpcl_cli.data.steps.decide.facts import Decision

FRAMES = 4
WIDTH = 384


def own_colors(decision: Decision, export: Export) -> dict[str, list[int]]:
    """The legend's, else those of the labels. The Cityscapes classes have theirs, and greys are only numbers."""
    classes, colors = export.description.classes, {}
    commonest: dict[str, Symbol] = {}
    for symbol, _ in decision.pixels.most_common():
        if (index := decision.encoding.class_of(symbol)) != IGNORE:
            commonest.setdefault(classes[index], symbol)
    if classes != CITYSCAPES_CLASSES and has_color(commonest.values()) and not is_in_red(commonest.values()):
        colors = {name: color for name, (_, color) in commonest.items() if color is not None}
    colors |= colors_of(export.legend, export.description)
    is_distinct = len(set(colors.values())) == len(colors)
    return {name: list(color.to_bytes(3)) for name, color in colors.items() if is_distinct}


def draw_preview(root: Path, decision: Decision, palette: Palette) -> np.ndarray:
    pairs, encoding, rows = decision.scans.pairs, decision.encoding, []
    present: set[int] = set()
    for pair, scan in decision.scans.of(pairs[:: max(1, len(pairs) // FRAMES)][:FRAMES]):
        image_path, label_path = root / pair.image, root / pair.label
        size = (min(max(1, round(scan.height * WIDTH / scan.width)), 4 * WIDTH), WIDTH)
        pixels = decode_image(read_file(image_path), image_path, scan.decoding.bands).pixels(decision.depth)
        image = resize_image(orient(pixels, scan.orientation), size)
        stored = decode_label(read_file(label_path), label_path, from_alpha=scan.decoding.from_alpha)
        label = resize_label(stored.translate(encoding.class_of), size)
        rows.append([image, colorize(label, palette), blend(image, label, palette)])
        present.update(encoding.class_pixels(scan.symbols))
    sheet = contact_sheet(rows, ["image", "label", "both"], WIDTH)
    return np.vstack([sheet, legend(palette, sorted(present), sheet.shape[1])])
