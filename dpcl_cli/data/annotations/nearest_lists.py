"""The class list that describes each folder of labels, where several exports are read as one."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.annotations.canvas import Canvas
from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.data_yaml import DataYaml
from dpcl_cli.data.annotations.interface import Draw, Entry, Pair
from dpcl_cli.data.annotations.legend import encodings_of
from dpcl_cli.data.annotations.patterns import files_in, folder_of
from dpcl_cli.data.classes import IGNORE, MAX_CLASSES, NO_CLASS, class_name
from dpcl_cli.data.description import FILE_NAMES, Description
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.images import UnusableFile, read_file
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.errors import DpclError


class ClassList(NamedTuple):
    legend: tuple[Entry, ...]
    file: Path


def nearest_lists(root: Path, labels: Iterable[str]) -> dict[str, ClassList | None]:
    """By the labels' folders: the list in that folder, or else in the nearest one above it, up to the root."""

    @cache
    def nearest(folder: str) -> ClassList | None:
        with suppress(DpclError):  # a broken list is reported only if the classes are to come from it
            if found := _class_list_in(root) if folder == "." else _list_in(root / folder):
                return found
        return None if folder == "." or folder.endswith("..") else nearest(folder_of(folder))

    return {folder: nearest(folder) for folder in dict.fromkeys(map(folder_of, labels))}


def _class_list_in(folder: Path) -> ClassList | None:
    legend, files = find_class_list([folder])
    return ClassList(tuple(legend), files[0]) if legend else None


def _list_in(folder: Path) -> ClassList | None:
    """Below the root, an export's own dataset.yaml or data.yaml is a class list too."""
    if own := files_in(folder, "|".join(FILE_NAMES)):
        description = Description.read(folder, {})
        if description.named_classes:
            return ClassList(tuple(_described(description)), folder / own[0])
    if found := _class_list_in(folder):
        return found
    if data := DataYaml.find(folder):
        return ClassList(tuple(Entry(name, value) for value, name in data.names.items()), data.path)
    return None


def _described(description: Description) -> list[Entry]:
    names = {index: class_name(name or NO_CLASS) for index, name in enumerate(description.renamed.values())}
    if not isinstance(encoding := description.encoding, Encoding):
        return [Entry(name, value) for value, name in names.items()]
    numbered = [Entry(names.get(index, NO_CLASS), value) for value, index in encoding.values.items()]
    return numbered + [Entry(names.get(index, NO_CLASS), color=color) for color, index in encoding.colors.items()]


def distinct(lists: Mapping[str, ClassList | None]) -> list[ClassList]:
    return [each for each in dict.fromkeys(lists.values()) if each]


def differing(lists: Mapping[str, ClassList | None]) -> tuple[Path, Path] | None:
    """Two files that disagree, unless the first list covers all the others."""
    first, *others = distinct(lists) or [ClassList((), Path())]
    return next(((first.file, each.file) for each in others if not {*each.legend} <= {*first.legend}), None)


def translator(root: Path, lists: Mapping[str, ClassList]) -> Draw:
    """Reads each mask by the list of its folder."""

    def draw(pair: Pair, canvas: Canvas, index_of: Callable[[str], int]) -> np.ndarray:
        path, (legend, file) = root / pair.label, lists[folder_of(pair.label)]
        label = decode_label(read_file(path), path, lossy=False)
        symbols = [label.symbol(pixel) for pixel in np.unique(label.pixels).tolist()]
        if [entry.value for entry in legend] == [0, 1] and {value for value, _ in symbols} <= {0, IGNORE}:
            legend = (legend[0], legend[1]._replace(value=IGNORE))  # a black-and-white mask
        encodings = encodings_of(legend, index_of, MAX_CLASSES)
        if fitting := [encoding for encoding in encodings if all(map(encoding.lists, symbols))]:
            return label.translate(fitting[0].class_of)
        unlisted = encodings[0].spell(symbol for symbol in symbols if not encodings[0].lists(symbol))
        raise UnusableFile(path, f"it holds {unlisted}, which {file} does not list")

    return draw
