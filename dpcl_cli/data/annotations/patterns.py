"""Patterns for folders and files. A step may hold `*`, `?` and `a|b`, or be `**`; case does not matter."""

import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path, PurePath
from typing import NamedTuple

from dpcl_cli.data.files.folders import IMAGE_SUFFIXES, file_names, list_folder
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.errors import DpclError

SPLIT = "|".join(SPLIT_NAMES)
MAX_DEPTH = 8  # of `**`, which links could lead round in a circle


class Part(NamedTuple):
    """One folder that a pattern fits."""

    folder: str
    origin: tuple[str, ...] = ()  # what the wildcards stood for
    files: str | None = None  # the pattern's last step, if that names files. Otherwise all in and below the folder

    def names(self, root: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> Iterator[str]:
        """Relative to the folder."""
        if self.files is None:
            return file_names(root / self.folder, suffixes)
        return (name for name in files_in(root / self.folder, self.files) if name.lower().endswith(suffixes))

    def paths(self, root: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> Iterator[str]:
        """Relative to the root."""
        return (join(self.folder, name) for name in self.names(root, suffixes))


def match(root: Path, *patterns: str) -> list[Part]:
    """The matches of the first pattern that has any."""
    return next(filter(None, (list(_walk(root, ".", _steps(each), ())) for each in patterns)), [])


def _steps(pattern: str) -> tuple[str, ...]:
    """The first of an absolute pattern ends with a slash: "/", or "C:/" on Windows."""
    path = PurePath(pattern)
    return tuple(step.replace("\\", "/") if step == path.anchor else step for step in path.parts)


def _walk(root: Path, folder: str, steps: tuple[str, ...], origin: tuple[str, ...]) -> Iterator[Part]:
    if not steps:
        yield Part(folder, origin)
        return
    step, rest, inner = steps[0], steps[1:], subfolders(root / folder)
    if step.endswith("/") or step == ".." or step in inner:
        yield from _walk(root, join(folder, step), rest, origin)
    elif step == "**":
        yield from _walk(root, folder, rest, origin)
        for name in inner if rest and len(origin) < MAX_DEPTH else ():
            yield from _walk(root, join(folder, name), steps, (*origin, name))
    elif fitting := {name: free for name in inner if (free := _free_text(name, step)) is not None}:
        for name, free in fitting.items():
            yield from _walk(root, join(folder, name), rest, (*origin, free) if free else origin)
    elif not rest and files_in(root / folder, step):
        yield Part(folder, origin, step)


def _free_text(name: str, step: str) -> str | None:
    """The part of `name` that the step leaves open, or None if it does not fit."""
    for choice in (choices := step.lower().split("|")):
        if fnmatchcase(name.lower(), choice):
            head, *rest = re.split(r"[*?]|\[.*?]", choice)
            if rest:
                return name[len(head) : len(name) - len(rest[-1])]
            return name if len(choices) > 1 else ""
    return None


def join(folder: str, name: str) -> str:
    return name if folder == "." else f"{folder.rstrip('/')}/{name}"


def folder_of(path: str) -> str:
    return path.rpartition("/")[0] or "."


def parts_of(paths: Iterable[str]) -> list[Part]:
    return [Part(folder, files="*") for folder in sorted({folder_of(path) for path in paths})]


def split_of(path: str) -> str | None:
    """The split, from the first folder that is named like a split."""
    return next((SPLIT_NAMES[step] for step in path.lower().split("/")[:-1] if step in SPLIT_NAMES), None)


def split_named_by(file: str) -> str | None:
    """The split of an annotation file's frames, from its folders or else from a word in its name."""
    words = [word for word in re.findall("[a-z]+", Path(file).stem.lower()) if word in SPLIT_NAMES]
    return split_of(file) or (SPLIT_NAMES[words[0]] if words else None)


def holds(root: Path, parts: Sequence[Part], suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> bool:
    return any(any(part.names(root, suffixes)) for part in parts)


@lru_cache(maxsize=64)
def entries(folder: Path) -> list[tuple[str, bool]]:
    """Remembered, since every format looks into the same folders. A search starts by clearing the cache."""
    try:
        return list_folder(folder)
    except DpclError:  # a neighbour that is closed to us, such as lost+found, must not end the search
        return []


def subfolders(folder: Path) -> list[str]:
    return [name for name, is_folder in entries(folder) if is_folder]


def files_in(folder: Path, step: str) -> list[str]:
    choices = step.lower().split("|")
    names = (name for name, is_folder in entries(folder) if not is_folder)
    return [name for name in names if name == step or any(fnmatchcase(name.lower(), choice) for choice in choices)]
