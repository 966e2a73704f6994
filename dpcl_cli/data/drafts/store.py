"""What a format of drafts is: it turns a label into an annotation, stores that, and tells what is stored now."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dpcl_cli.data.annotations.class_lists import MAX_BYTES, read_class_list
from dpcl_cli.data.annotations.draft_record import UNCOVERED, DraftRecord
from dpcl_cli.data.classes import IGNORE, NO_CLASS, Palette, class_name, voc_color
from dpcl_cli.runs.files import hash_file, write_text
from dpcl_cli.textfiles import read_text


class Annotation(NamedTuple):
    content: Any
    hash: str  # as `Store.stored` will give it
    drawn: np.ndarray  # the label that `prepare` will read


class Draft(NamedTuple):
    image: Path
    size: tuple[int, int]
    content: Any


class Store(ABC):
    HAS_ONE_FILE: ClassVar[bool] = False

    def __init__(self, record: DraftRecord) -> None:
        self.folder = record.folder
        self.background = Palette([*map(class_name, record.classes)]).background
        self.labels = dict(enumerate(record.classes)) | {IGNORE: UNCOVERED if self.background is None else NO_CLASS}
        self.colors = dict(enumerate(record.colors)) | {IGNORE: list(voc_color(IGNORE).to_bytes(3))}

    @property
    @abstractmethod
    def image_folder(self) -> Path: ...

    @abstractmethod
    def file(self, name: str) -> Path:
        """The file that holds this draft's annotation."""

    @abstractmethod
    def annotate(self, image: Path, label: np.ndarray) -> Annotation: ...

    @abstractmethod
    def save(self, drafts: list[Draft]) -> None:
        """Replaces the annotations of these frames, and leaves all others as they are."""

    @abstractmethod
    def write_lists(self) -> None:
        """The files that the tool needs besides images and annotations."""

    def stored(self) -> Callable[[str], str | None]:
        """By a draft's name, the hash of its annotation, if it has one."""
        return lambda name: hash_file(self.file(name)) if self.file(name).is_file() else None

    def declared(self, used: set[str]) -> list[int]:
        """The labels that a file lists: all but the background, and the ignored one only if it matters."""
        has_ignored = self.background is None or self.labels[IGNORE] in used
        return [index for index in self.labels if index != self.background and (index != IGNORE or has_ignored)]

    def hex_color(self, index: int) -> str:
        return f"#{bytes(self.colors[index]).hex()}"

    def listed(self, name: str) -> dict[str, int | None]:
        """The classes in one of the lists, with their colours. The user may have added some."""
        path = self.folder / name
        return {entry.name: entry.color for entry in read_class_list(path)} if path.exists() else {}

    def extend_list(self, name: str, heading: list[str], lines: dict[int, str]) -> None:
        """Adds the line of each label that the list lacks. A new list begins with the `heading`."""
        path, listed = self.folder / name, self.listed(name)
        missing = [line for index, line in lines.items() if class_name(self.labels[index]) not in listed]
        if missing or not path.exists():
            present = read_text(path, MAX_BYTES).splitlines() if path.exists() else heading
            write_text(path, "".join(f"{line}\n" for line in present + missing))


def as_cell(name: str) -> str:
    """A name for a class list, in quotes if it would be taken for several cells or for a comment."""
    is_plain = not name.startswith("#") and set(name).isdisjoint(',;:|"')
    return name if is_plain else '" {}"'.format(name.replace('"', '""'))


def bounds(mask: np.ndarray) -> tuple[slice, slice]:
    rows, columns = np.flatnonzero(mask.any(axis=1)).tolist(), np.flatnonzero(mask.any(axis=0)).tolist()
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
