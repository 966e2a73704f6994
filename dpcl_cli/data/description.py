"""What the user says about a dataset, in `dataset.yaml` and with --encoding."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE, MAX_CLASSES, STUFF_CLASSES
from dpcl_cli.data.encodings import ENCODING_NAMES, Encoding
from dpcl_cli.data.files.images import list_folder
from dpcl_cli.errors import DpclError, suggest
from dpcl_cli.runs.files import hash_json
from dpcl_cli.textfiles import read_yaml

MAX_EVAL_HEIGHT = 16384
_IGNORED_NAMES = ("ignore", "ignored", "void", "unlabeled", "unlabelled")


@dataclass(frozen=True)
class Description:
    images: str = "images"
    labels: str = "labels"
    encoding: str | Encoding | None = None  # a name, the user's own map, or None to tell it from the files
    classes: tuple[str, ...] = CITYSCAPES_CLASSES
    score: tuple[str, ...] = CITYSCAPES_CLASSES
    stuff: tuple[str, ...] = STUFF_CLASSES
    eval_height: int | None = None

    @property
    def hash(self) -> str:
        """Of the meaning, so that comments and spelling may change freely."""
        encoding = self.encoding.to_json() if isinstance(self.encoding, Encoding) else self.encoding
        return hash_json([self.images, self.labels, encoding, self.classes, self.score, self.stuff, self.eval_height])


def description_file(root: Path) -> Path | None:
    return next((root / name for name, _ in list_folder(root) if name.lower() in ("dataset.yaml", "dataset.yml")), None)


def read_description(root: Path) -> Description:
    if (path := description_file(root)) is None:
        return Description()
    given = {key.strip().lower(): value for key, value in read_yaml(path).items()}
    known = [field.name for field in fields(Description)]
    for key, value in given.items():
        if key not in known:
            raise DpclError(f"{path}: unknown key '{key}'. {suggest(key, known)}")
        if value is None and key == "encoding":  # which is what is left of a map of unquoted colours
            raise DpclError(f'{path}: `encoding` is empty. Remove it, or put its colours in quotes: "#ff0000": road')
    given = {key: value for key, value in given.items() if value is not None}
    classes = _own_classes(given.get("classes", list(CITYSCAPES_CLASSES)), f"{path}: `classes`")
    stuff = [name for name in classes if name in STUFF_CLASSES]
    if not (score := _subset(given.get("score", list(classes)), classes, f"{path}: `score`")):
        raise DpclError(f"{path}: `score` is empty. List the classes to score, or remove it to score all.")
    return Description(
        images=_folder(given.get("images", "images"), f"{path}: `images`"),
        labels=_folder(given.get("labels", "labels"), f"{path}: `labels`"),
        encoding=parse_encoding(given.get("encoding", "detect"), classes, f"{path}: `encoding`"),
        classes=classes,
        score=score,
        stuff=_subset(given.get("stuff", stuff), classes, f"{path}: `stuff`"),
        eval_height=_height(given.get("eval_height"), f"{path}: `eval_height`"),
    )


def parse_encoding(value: Any, classes: Sequence[str], origin: str) -> str | Encoding | None:
    """The name of an encoding, None for "detect", or the encoding that a map from values to class names spells."""
    if not isinstance(value, dict):
        name = re.sub(r"[\s_]+", "-", str(value).strip().lower()).replace("colours", "colors")
        if name not in (known := (*ENCODING_NAMES, "detect")):
            raise DpclError(f"{origin} is '{value}', neither a known name nor a map. {suggest(name, known)}")
        return None if name == "detect" else name
    values: dict[int, int] = {}
    colors: dict[int, int] = {}
    for key, target in value.items():
        text = str(key).strip()
        if re.fullmatch("#[0-9a-fA-F]{6}", text):
            table, number = colors, int(text[1:], 16)
        elif re.fullmatch("-?[0-9]{1,10}", text):
            table, number = values, int(text)
        else:
            raise DpclError(f'{origin} has the key {key!r}. Write a whole number, or a colour as "#rrggbb".')
        if number in table:
            raise DpclError(f"{origin} lists {text} twice. Keep one.")
        name = "ignore" if target is None else _name(target, origin)
        is_ignored = name in _IGNORED_NAMES and name not in classes
        table[number] = IGNORE if is_ignored else _index(name, classes, origin)
    if {*values.values(), *colors.values()} <= {IGNORE}:
        raise DpclError(f"{origin} maps nothing to a class. Write it as {{0: {classes[0]}, ...}}.")
    return Encoding("map", values, colors, ignores_rest=True)


def _name(value: Any, origin: str) -> str:
    """A class name in the one spelling that is compared and shown: lower case, with single spaces."""
    if not isinstance(value, str | int | float) or not (name := " ".join(str(value).lower().split())):
        raise DpclError(f"{origin} has {value!r} in place of a class name. Write names as in [road, sky].")
    spaced = re.sub("[_-]", " ", name)
    return spaced if spaced in CITYSCAPES_CLASSES else name


def _names(value: Any, origin: str) -> list[str]:
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list):
        raise DpclError(f"{origin} must be a list of class names, such as [road, sky].")
    return [_name(item, origin) for item in items]


def _own_classes(value: Any, origin: str) -> tuple[str, ...]:
    names = _names(value, origin)
    if not 2 <= len(names) <= MAX_CLASSES:
        raise DpclError(f"{origin} must list 2 to {MAX_CLASSES} classes, background included, and has {len(names)}.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DpclError(f"{origin} lists '{twice[0]}' twice. To merge two values, use a map under `encoding`.")
    return tuple(names)


def _index(name: str, classes: Sequence[str], origin: str) -> int:
    if name not in classes:
        raise DpclError(
            f"{origin} names '{name}', which is not a class. {suggest(name, classes)} "
            "Your own classes go under `classes:` in dataset.yaml."
        )
    return classes.index(name)


def _subset(value: Any, classes: Sequence[str], origin: str) -> tuple[str, ...]:
    return tuple(classes[index] for index in sorted({_index(name, classes, origin) for name in _names(value, origin)}))


def _folder(value: Any, origin: str) -> str:
    if isinstance(value, list | dict) or not str(value).strip():
        raise DpclError(f"{origin} must name one folder, relative to this file.")
    return Path(str(value).strip().replace("\\", "/")).as_posix()


def _height(value: Any, origin: str) -> int | None:
    if value is None:
        return None
    whole = re.fullmatch(r"([0-9]{1,9})(?:\.0*)?", str(value).strip())
    if not whole or not 16 <= int(whole[1]) <= MAX_EVAL_HEIGHT:
        raise DpclError(f"{origin} must be a whole number of pixels from 16 to {MAX_EVAL_HEIGHT}, not {value!r}.")
    return int(whole[1])
