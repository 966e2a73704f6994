"""NVIDIA Replicator's BasicWriter: rgb_N, semantic_segmentation_N, and a legend of that frame's own values.

The same class may have other values in the next frame, and alpha counts, so the masks are translated into the run.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.interface import NO_IMAGE, NO_LABEL, Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import Part, parts_of, split_of
from dpcl_cli.data.annotations.shapes import malformed
from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.images import opened, read_file
from dpcl_cli.data.files.labels import RawLabel
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_json_file

MAX_BYTES = 16 * 2**20
# With several cameras, each kind of file has a folder of its own name. That lies in a folder for each camera, or
# serves all of them, and then the camera's name leads the file's.
_FILE = re.compile(
    r"(?P<folder>.*?)(?:(?:rgb|semantic_segmentation)/(?P<camera>[^/]*?))?"
    r"(?P<kind>rgb|semantic_segmentation|semantic_segmentation_labels)_(?P<number>[\d_]+)\.\w+"
)


def find(root: Path, description: Description) -> Export | None:
    frames: dict[tuple[str, ...], dict[str, str]] = {}
    for path in Part(".").paths(root, (".png", ".jpg", ".jpeg", ".json")):
        if named := _FILE.fullmatch(path):
            frames.setdefault((named["folder"], named["camera"] or "", named["number"]), {})[named["kind"]] = path
    if description.labels or not any("semantic_segmentation_labels" in files for files in frames.values()):
        return None
    pairs, skipped = [], {}
    colors: dict[str, int | None] = {}
    for files in frames.values():
        if len(files) < 3:
            skipped[min(files.values())] = NO_LABEL if "rgb" in files else NO_IMAGE
            continue
        image, mask, legend = (files[kind] for kind in sorted(files))
        try:
            colors |= {name: color for name, color in _legend(root / legend).values() if name not in colors}
        except DpclError as error:
            skipped[legend] = str(error)
        else:
            pairs.append(Pair(image, mask, split_of(image), origins=(mask, legend)))

    def draw(pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        names = _legend(root / pair.origins[1])
        with opened(read_file(root / pair.label), root / pair.label) as mask:
            # Without colours, the number is the pixel itself, or its four bytes.
            is_number = mask.mode == "L" or mask.mode.startswith("I")
            values = np.asarray(mask, np.uint32) if is_number else np.asarray(mask.convert("RGBA")).view("<u4")[..., 0]
        with malformed(root / pair.origins[1]):
            return RawLabel(values, "grey").translate(lambda symbol: index_of(names[symbol[0] or 0][0]))

    legend_entries = [Entry(name, color=colors[name]) for name in sorted(colors, key=lambda it: (it != BACKGROUND, it))]
    images, labels = parts_of(pair.image for pair in pairs), parts_of(pair.label for pair in pairs)
    return Export("Replicator", root, images, labels, legend_entries, pairs=pairs, skipped=skipped, draw=draw)


def _legend(path: Path) -> dict[int, tuple[str, int | None]]:
    """The name and the colour of each value. A key is "(r, g, b, a)", or a number."""
    legend: dict[int, tuple[str, int | None]] = {}
    with malformed(path):
        for key, semantics in read_json_file(path, MAX_BYTES).items():
            numbers = [int(number) for number in re.findall(r"\d+", key)]
            name = semantics if isinstance(semantics, str) else semantics.get("class") or min(semantics.values())
            if len(numbers) == 1:
                legend[numbers[0]] = class_name(name), None
            else:
                value = int.from_bytes(bytes([*numbers, 255][:4]), "little")
                legend[value] = class_name(name), int.from_bytes(bytes(numbers[:3]))
    return legend


FORMAT = Format(Evidence.FILES_ANYWHERE, find)
