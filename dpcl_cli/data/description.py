"""What the user says about a dataset, in `dataset.yaml` and with the options of the same names."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from dpcl_cli.config import three_bands
from dpcl_cli.data.classes import (
    BACKGROUND,
    CITYSCAPES_CLASSES,
    IGNORE,
    MAX_CLASSES,
    STUFF_CLASSES,
    class_name,
    is_unlabelled,
    is_void,
    spelled,
    spelling_of,
)
from dpcl_cli.data.command import Refusal, option_name
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.folders import list_folder
from dpcl_cli.errors import DpclError, nearest, suggest
from dpcl_cli.runs.files import hash_json
from dpcl_cli.textfiles import parse_yaml, read_yaml

FILE_NAMES = ("dataset.yaml", "dataset.yml")
KEYS = (
    "images",
    "labels",
    "encoding",
    "classes",
    "rename",
    "score",
    "stuff",
    "eval_height",
    "snap",
    "skip_empty",
    "exif",
    "bands",
)
MAX_EVAL_HEIGHT = 16384

Exif = Literal["stretched", "upright", "stored"]
"""How labels lie on a photo that EXIF rotates: upright but scaled to its unrotated size, upright, or unrotated."""


@dataclass(frozen=True)
class Description:
    """Each key is parsed when it is asked for, since what it means can depend on the classes of the export."""

    keys: Mapping[str, Any] = field(default_factory=dict)  # as they were written
    file: Path | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # the keys that came from the command
    usual_classes: tuple[str, ...] = CITYSCAPES_CLASSES  # those that hold unless the user names others
    export_names: frozenset[str] = frozenset()  # all that the export's legend has

    @classmethod
    def read(cls, root: Path | None, options: Mapping[str, Any]) -> "Description":
        """The options over the dataset.yaml in `root`."""
        files = [root / name for name, _ in list_folder(root) if name.lower() in FILE_NAMES] if root else []
        file = files[0] if files else None
        keys = {key.strip().lower().replace("-", "_"): value for key, value in read_yaml(file).items()} if file else {}
        if "names" in keys and keys.keys() & {"train", "val"}:  # Ultralytics' file of the same name
            keys, file = {}, None
        for key, value in keys.items():
            if key not in KEYS:
                raise DpclError(f"{file}: unknown key '{key}'. {suggest(key, KEYS)}")
            if value is None and key == "encoding":  # YAML reads an unquoted #rrggbb as a comment
                raise DpclError(f'{file}: `encoding` is empty. Remove it, or put its colours in quotes, as "#ff0000".')
        keys = {key: value for key, value in keys.items() if value is not None} | dict(options)
        if "encoding" in options:
            keys["encoding"] = parse_yaml(options["encoding"], "--encoding")
        return cls(keys, file, options)

    def origin(self, key: str) -> str:
        return option_name(key) if key in self.options else f"{self.file}: `{key}`"

    @property
    def images(self) -> str | None:
        return _folder(self.keys["images"], self.origin("images")) if "images" in self.keys else None

    @property
    def labels(self) -> str | None:
        return _folder(self.keys["labels"], self.origin("labels")) if "labels" in self.keys else None

    @property
    def named_classes(self) -> tuple[str, ...] | None:
        return _own_classes(self.keys["classes"], self.origin("classes")) if "classes" in self.keys else None

    @cached_property
    def label_classes(self) -> tuple[str, ...]:
        """The classes before renaming. They may include a name for no class, such as `ignore`."""
        return self.named_classes or self.usual_classes

    @cached_property
    def rename(self) -> dict[str, str]:
        return _renames(self.keys["rename"], self.origin("rename")) if "rename" in self.keys else {}

    @cached_property
    def renamed(self) -> dict[str, str | None]:
        """The class that each of `label_classes` becomes, or None if it is ignored."""
        renamed = {name: self.rename.get(class_name(name), name) for name in self.label_classes}
        return {old: None if is_void(new) and not self._is_learnt(new) else new for old, new in renamed.items()}

    def _is_learnt(self, void: str) -> bool:
        """Whether a name like "void" is a real class: one of only two (voids in a weld), or a listed "unlabelled"."""
        if void not in self.label_classes:
            return False
        if len(self.label_classes) == 2:
            return void in ("void", self.label_classes[0]) or is_unlabelled(void)
        return is_unlabelled(void) and void in self.export_names

    @cached_property
    def classes(self) -> tuple[str, ...]:
        """The classes of the prepared dataset, after renaming."""
        return tuple(dict.fromkeys(filter(None, self.renamed.values())))

    @cached_property
    def encoding(self) -> str | Encoding | None:
        """A name, the user's own map to `label_classes`, or None to tell it from the files."""
        value = self.keys.get("encoding", "detect")
        return _encoding(value, self.label_classes, self.rename, self.origin("encoding"))

    @property
    def score(self) -> tuple[str, ...]:
        if not (score := self._chosen("score", self.classes)):
            raise DpclError(f"{self.origin('score')} is empty. List the classes to score, or remove it to score all.")
        return score

    @property
    def stuff(self) -> tuple[str, ...]:
        return self._chosen("stuff", STUFF_CLASSES)

    def _chosen(self, key: str, usual: Sequence[str]) -> tuple[str, ...]:
        """The classes that a key lists, by their old names or their new ones."""
        if key not in self.keys:
            return tuple(name for name in self.classes if name in usual)
        chosen = {self.renamed.get(name) if name not in self.classes else name for name in self._listed(key)}
        return tuple(name for name in self.classes if name in chosen)

    def _listed(self, key: str) -> tuple[str, ...]:
        return _subset(self.keys[key], [*dict.fromkeys([*self.label_classes, *self.classes])], self.origin(key))

    @property
    def eval_height(self) -> int | None:
        return _height(self.keys["eval_height"], self.origin("eval_height")) if "eval_height" in self.keys else None

    @property
    def snap(self) -> bool:
        return self._switch("snap")

    @property
    def skip_empty(self) -> bool:
        return self._switch("skip_empty")

    def _switch(self, key: str) -> bool:
        if not isinstance(value := self.keys.get(key, False), bool):
            raise DpclError(f"{self.origin(key)} must be true or false, not {value!r}.")
        return value

    @property
    def exif(self) -> Exif | None:
        """None means that it is detected from the files."""
        word = str(self.keys.get("exif", "detect")).strip().lower()
        if word not in (known := (*get_args(Exif), "detect")):
            cause = f"{self.origin('exif')} is '{word}'. {suggest(word, known)}"
            raise Refusal(cause, "You can also let dpcl detect it from the files", exif="detect")
        return next((each for each in get_args(Exif) if each == word), None)

    @property
    def bands(self) -> Bands:
        try:
            return three_bands(self.keys["bands"]) if "bands" in self.keys else None
        except ValueError as error:
            raise DpclError(f"{self.origin('bands')} is {self.keys['bands']!r}: {error}.") from None

    def check(self) -> None:
        """Parse every key now, so that a mistake shows before long work starts."""
        for key in KEYS:
            getattr(self, key)

    @property
    def hash(self) -> str:
        """A hash of the parsed values, so that comments and spelling may change freely."""
        encoding = self.encoding.to_json() if isinstance(self.encoding, Encoding) else self.encoding
        folders = self.images or "images", self.labels or "labels"
        score = self._listed("score") if "score" in self.keys else self.label_classes
        stuff = self._listed("stuff") if "stuff" in self.keys else [*filter(STUFF_CLASSES.count, self.label_classes)]
        meaning = [*folders, encoding, self.label_classes, score, stuff, self.eval_height]
        # Newer keys are hashed only when set, so that older hashes stay valid.
        meaning += [key for key in ("snap", "skip_empty") if getattr(self, key)]
        return hash_json([*meaning, *sorted(self.rename.items()), *filter(None, [self.exif, self.bands])])


def _encoding(value: Any, classes: Sequence[str], rename: Mapping[str, str], origin: str) -> str | Encoding | None:
    if not isinstance(value, dict):
        name = re.sub(r"[\s_]+", "-", str(value).strip().lower()).replace("colours", "colors")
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
        name = name if name in classes else rename.get(name, name)
        if name not in classes and not is_void(name):
            own = dict.fromkeys(_name(each, origin) for each in value.values() if each is not None)
            named = [each for each in own if not is_void(each)]
            lead = "Your own classes go under `classes:` in dataset.yaml, or after --classes"
            cure = ",".join(map(spelling_of, named if len(named) > 1 else [BACKGROUND, *named]))
            raise Refusal(_unknown(name, classes, origin), lead, classes=cure)
        table[number] = classes.index(name) if name in classes else IGNORE
    if {*values.values(), *colors.values()} <= {IGNORE}:
        raise Refusal(
            f"{origin} maps nothing to a class.", "Let dpcl detect the encoding from the files", encoding="detect"
        )
    return Encoding("map", values, colors, ignores_rest=True)


def _name(value: Any, origin: str) -> str:
    """A class name in the one spelling that is compared and shown: lower case, with single spaces."""
    if not isinstance(value, str | int | float) or not (name := " ".join(str(value).lower().split())):
        raise DpclError(f"{origin} has {value!r} in place of a class name. Write each name as a word.")
    spaced = re.sub("[_-]", " ", name)
    return spelled(spaced if spaced in CITYSCAPES_CLASSES else name, value)


def _names(value: Any, origin: str) -> list[str]:
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list):
        raise DpclError(f"{origin} must be a list of class names, with commas between them.")
    return [_name(item, origin) for item in items]


def _renames(value: Any, origin: str) -> dict[str, str]:
    """From a map, or from `old=new` with commas between."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = parse_yaml(value, origin)
    if isinstance(value, dict):
        items = [[old, "" if new is None else new] for old, new in value.items()]
    else:
        texts = map(str, value) if isinstance(value, list) else str(value).split(",")
        items = [text.rsplit("=" if "=" in text else ":", 1) for text in texts if text.strip()]
    renames: dict[str, str] = {}
    for item in items:
        if len(item) != 2 or not all(str(word).strip() for word in item):
            raise DpclError(f"{origin} has '{'='.join(map(str, item))}'. Write each as old=new, such as weeds=weed.")
        old, new = class_name(item[0]), _name(item[1], origin)
        if renames.setdefault(old, new) != new:
            raise DpclError(f"{origin} gives '{old}' two names, '{renames[old]}' and '{new}'. Keep one.")
    return renames


def _own_classes(value: Any, origin: str) -> tuple[str, ...]:
    names = _names(value, origin)
    if not 2 <= len(names) <= MAX_CLASSES:
        cause = f"{origin} must list 2 to {MAX_CLASSES} classes, background included, and has {len(names)}."
        if len(names) == 1 and names != [BACKGROUND]:
            raise Refusal(cause, "Add a background class", classes=f"{BACKGROUND},{names[0]}")
        raise DpclError(cause)
    # Several values may be ignored, and each keeps its position under a name of its own.
    names = [name + "_" * names[:place].count(name) if is_void(name) else name for place, name in enumerate(names)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DpclError(
            f"{origin} lists '{twice[0]}' twice. To merge two classes, give them different names, such as a and b, "
            "and add --rename b=a."
        )
    return tuple(names)


def _index(name: str, classes: Sequence[str], origin: str) -> int:
    if name not in classes:
        raise DpclError(f"{_unknown(name, classes, origin)} Your own classes go under `classes:` in dataset.yaml.")
    return classes.index(name)


def _unknown(name: str, classes: Sequence[str], origin: str) -> str:
    cause = f"{origin} names '{name}', which is not a class."
    is_helpful = nearest(name, classes) or tuple(classes) != CITYSCAPES_CLASSES
    return f"{cause} {suggest(name, classes)}" if is_helpful else cause


def _subset(value: Any, classes: Sequence[str], origin: str) -> tuple[str, ...]:
    return tuple(classes[index] for index in sorted({_index(name, classes, origin) for name in _names(value, origin)}))


def _folder(value: Any, origin: str) -> str:
    if isinstance(value, list | dict) or not str(value).strip():
        raise DpclError(f"{origin} must name one folder or pattern, relative to the dataset's folder.")
    return Path(str(value).strip().replace("\\", "/")).as_posix()


def _height(value: Any, origin: str) -> int:
    whole = re.fullmatch(r"([0-9]{1,9})(?:\.0*)?", str(value).strip())
    if not whole or not 16 <= int(whole[1]) <= MAX_EVAL_HEIGHT:
        raise DpclError(f"{origin} must be a whole number of pixels from 16 to {MAX_EVAL_HEIGHT}, not {value!r}.")
    return int(whole[1])
