"""The classes of Mapillary Vistas, mapped to those of Cityscapes."""

import json
from fnmatch import fnmatchcase
from pathlib import Path

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_text

_V1_CLASS_COUNT = 66

# The ids in version 1.x, and patterns for the names in any version. Version 2.0 divides several classes of 1.x,
# and each part goes where the whole went.
_SOURCES: dict[str, tuple[tuple[int, ...], tuple[str, ...]]] = {
    "road": ((13, 24, 41), ("*--flat--road", "marking*", "*--manhole")),
    "sidewalk": ((2, 15), ("*--curb", "*--sidewalk")),
    "building": ((17,), ("*--building", "*--garage")),
    "wall": ((6,), ("*--wall",)),
    "fence": ((3,), ("*--fence",)),
    "pole": ((45, 47), ("*--pole", "*--pole-group", "*--utility-pole")),
    "traffic light": ((48,), ("object--traffic-light*",)),
    "traffic sign": ((50,), ("*--traffic-sign--*front", "*--traffic-sign--information-parking")),
    "vegetation": ((30,), ("*--vegetation",)),
    "terrain": ((29,), ("*--terrain",)),
    "sky": ((27,), ("*--sky",)),
    "person": ((19,), ("human--person*",)),
    "rider": ((20, 21, 22), ("human--rider*",)),
    "car": ((55,), ("*--vehicle--car",)),
    "truck": ((61,), ("*--vehicle--truck",)),
    "bus": ((54,), ("*--vehicle--bus",)),
    "train": ((58,), ("*--vehicle--on-rails",)),
    "motorcycle": ((57,), ("*--vehicle--motorcycle",)),
    "bicycle": ((52,), ("*--vehicle--bicycle",)),
}

MAPILLARY_V1 = Encoding(
    "mapillary-ids",
    dict.fromkeys(range(_V1_CLASS_COUNT), IGNORE)
    | {value: CITYSCAPES_CLASSES.index(name) for name, (values, _) in _SOURCES.items() for value in values},
)


def is_v2(export: Export) -> bool:
    return bool(export.labels) and "v2.0" in export.labels[0].folder.lower()


def mapillary_encoding(export: Export) -> Encoding:
    """The encoding of a download's labels: fixed for version 1.x, and by the names in the config file for 2.0."""
    root = export.root
    if not is_v2(export):
        return MAPILLARY_V1
    for config in (root / "config_v2.0.json", root / "config.json"):
        if config.is_file() and len((encoding := encoding_from_config(config)).values) != _V1_CLASS_COUNT:
            return encoding
    raise DpclError(
        f"{root} has only v2.0 labels, and no config_v2.0.json to name their classes. "
        "Unpack that file or the v1.2 labels into this folder."
    )


def encoding_from_config(config: Path) -> Encoding:
    try:
        names = [str(label["name"]) for label in json.loads(read_text(config))["labels"]]
    except (ValueError, KeyError, TypeError):
        raise DpclError(f"{config} does not list Mapillary's labels by name. Unpack it again.") from None
    return Encoding("mapillary-ids", dict(enumerate(map(_class_of, names))))


def _class_of(name: str) -> int:
    if name.endswith("crosswalk-zebra"):  # the one marking that the benchmark does not count as road
        return IGNORE
    for target, (_, patterns) in _SOURCES.items():
        if any(fnmatchcase(name, pattern) for pattern in patterns):
            return CITYSCAPES_CLASSES.index(target)
    return IGNORE
