"""YOLO polygons: for each image a text file, whose lines hold a class number and points from 0 to 1."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.data_yaml import DataYaml, label_stem
from dpcl_cli.data.annotations.interface import NO_IMAGE, NO_LABEL, Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.nearest_lists import nearest_lists
from dpcl_cli.data.annotations.patterns import SPLIT, folder_of, holds, match, parts_of, split_of
from dpcl_cli.data.annotations.shapes import BOXES_NOTE, Shape, bare_box, from_polygons, malformed, paint
from dpcl_cli.data.classes import BACKGROUND
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import plain_spaces, read_text, text_at_ends

MAX_BYTES = 16 * 2**20
BOX_COLUMNS = 5


def find(root: Path, description: Description) -> Export | None:
    data = DataYaml.find(root)
    splits, files, notes = data.images() if data else ({}, [], [])
    if not splits and holds(root, match(root, "labels", f"{SPLIT}/labels"), (".txt",)):
        images = (path for part in match(root, "images", f"{SPLIT}/images") for path in part.paths(root))
        splits = {image: split_of(image) for image in images}
    texts = {image: f"{label_stem(image, 'labels')}.txt" for image in splits}
    if not (present := {text for text in texts.values() if (root / text).is_file()}):
        return None
    numbers, boxes = _count_rows(root, present)
    if not numbers or (data and "kpt_shape" in data.keys):
        raise DpclError(f"{root} holds YOLO boxes or keypoints, and no polygons. Export it again for segmentation.")
    names, lists = _names(root, data, present, notes)
    if not all(names.values()):
        given = _given_names(description, numbers)
        names = {folder: own or given for folder, own in names.items()}

    def draw(pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        with malformed(root / pair.label):
            rows, size = _rows(root / pair.label) if pair.origins else [], canvas.size()
            shapes = [_shape(row, size, names[folder_of(pair.label)], index_of) for row in rows]
            return paint(shapes, size, index_of(BACKGROUND))

    orphans = _orphans(root, present)
    # Beside a text file that has lost its image, an image without one need not be background.
    complete = {folder_of(text) for text in present} - {folder_of(text) for text in orphans}
    known = {image: text for image, text in texts.items() if text in present or folder_of(text) in complete}
    origins = {text: (text,) for text in present}
    pairs = [Pair(image, text, splits[image], origins=origins.get(text, ())) for image, text in known.items()]
    if empty := len(pairs) - len(present):
        notes.append(f"{empty} images have no text file, which in YOLO means that they are all background.")
    if boxes:
        notes.append(BOXES_NOTE.format(boxes))
    return Export(
        "YOLO",
        root,
        parts_of(splits),
        parts_of(texts.values()),
        [Entry(BACKGROUND), *map(Entry, dict.fromkeys(name for own in names.values() for name in own.values()))],
        [*lists, *files],
        pairs=pairs,
        skipped=dict.fromkeys(sorted(texts.keys() - known.keys()), NO_LABEL) | dict.fromkeys(orphans, NO_IMAGE),
        draw=draw,
        notes=notes,
    )


def _names(
    root: Path, data: DataYaml | None, texts: set[str], notes: list[str]
) -> tuple[dict[str, dict[int, str]], list[Path]]:
    """The classes' names by the folders of the text files, and the files that list them."""
    legend, files = ([], [data.path]) if data else find_class_list([root, root / "labels"])
    common = data.names if data else {entry.value or 0: entry.name for entry in legend}
    names = {}
    for folder, nearest in nearest_lists(root, sorted(texts)).items():
        names[folder] = common
        if nearest is None or nearest.file.parent in (root, root / "labels"):
            continue
        own = {entry.value or 0: entry.name for entry in nearest.legend}
        if own.items() <= common.items():
            continue
        if data:
            notes.append(
                f"{nearest.file} lists other classes than {data.path.name}. The classes of {data.path.name} are used. "
                f"If the labels in {folder} follow the other list, prepare them as a separate dataset."
            )
        else:
            names[folder] = own
            files.append(nearest.file)
    return names, [*dict.fromkeys(files)]


def _orphans(root: Path, used: set[str]) -> list[str]:
    """The other label files in the folders of those that are used."""
    others = (path for part in parts_of(used) for path in part.paths(root, (".txt",)) if path not in used)
    return [path for path in others if re.match(r"\W*\d+[\s,;]+\d*\.\d", text_at_ends(root / path))]


def _rows(path: Path) -> list[list[str]]:
    try:
        lines = plain_spaces(read_text(path, MAX_BYTES)).replace('"', "").split("\n")
    except DpclError as error:
        raise UnusableFile(path, str(error).removeprefix(str(path)).strip(" ,.")) from None
    # Where another separator parts the columns, a comma between digits is a decimal one.
    lines = [line.replace(",", ".") if re.search(r"\d[\s;]+\d+,\d", line) else line for line in lines]
    return [row for row in (re.findall(r"[^\s,;|]+", line.partition("#")[0]) for line in lines) if row]


def _count_rows(root: Path, texts: set[str]) -> tuple[set[int], int]:
    """The class numbers that have polygons, and the count of boxes."""
    numbers, boxes = set(), 0
    for text in texts:
        try:
            rows = _rows(root / text)
        except UnusableFile:
            continue  # it is skipped, with its reason, when it is drawn
        firsts = (row[0] for row in rows if len(row) > BOX_COLUMNS + 1)
        numbers |= {int(float(first)) for first in firsts if re.fullmatch(r"\d{1,3}(\.0*)?", first)}
        boxes += sum(len(row) == BOX_COLUMNS for row in rows)
    return numbers, boxes


def _given_names(description: Description, numbers: set[int]) -> dict[int, str]:
    names = [name for name in description.named_classes or () if name != BACKGROUND]
    if len(names) <= max(numbers):
        names += [f"class{number}" for number in range(len(names), max(numbers) + 1)]
        cause = f"The YOLO labels have class numbers up to {max(numbers)}, and no data.yaml names them all."
        raise Refusal(
            cause, "Replace the class names in the command below with your own", classes=",".join([BACKGROUND, *names])
        )
    return dict(enumerate(names))


def _shape(row: list[str], size: tuple[int, int], names: dict[int, str], index_of: Callable[[str], int]) -> Shape:
    number, *values = map(float, row)
    if number not in names:
        raise ValueError(f"the class number {row[0]} has no name")
    points = np.reshape(values[: len(values) // 2 * 2], (-1, 2))  # a prediction's line ends with its confidence
    if len(points) < 2 or np.abs(points - 0.5).max() > 1:
        raise ValueError("a line must hold a class number, then points from 0 to 1")
    points = points * size[::-1]
    if len(points) == 2:
        (x, y), (width, height) = points
        return bare_box(x - width / 2, y - height / 2, width, height, size)
    return Shape(index_of(names[int(number)]), from_polygons([points.ravel().tolist()], size))


FORMAT = Format(Evidence.SHAPE_EXPORT, find)
