"""CARLA's semantic camera, mapped to the Cityscapes classes. It writes no legend, so it is known by its values."""

from collections.abc import Mapping
from pathlib import Path

from dpcl_cli.data.annotations.interface import Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import holds, match
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.description import Description
from dpcl_cli.data.encodings import COLORS, Encoding, has_color, is_in_red
from dpcl_cli.data.files.labels import Symbol

_index = CITYSCAPES_CLASSES.index
_OLD_TAGS = {1: "building", 2: "fence", 4: "person", 5: "pole", 6: "road", 7: "road", 8: "sidewalk", 9: "vegetation"}
_OLD_TAGS |= {10: "car", 11: "wall", 12: "traffic sign", 13: "sky", 18: "traffic light", 22: "terrain"}
_OWN_COLORS = {0x9DEA32: "road", 0x642828: "fence", 0x91AA64: "terrain"}  # road lines; the others are old versions'
_UNSCORED_COLORS = (0x6EBEA0, 0xAA7832, 0x375A50, 0x2D3C96, 0xB48246)  # static, dynamic, other, water, rock
_COMMON = ("road", "sidewalk", "building", "vegetation", "terrain", "sky", "car")

# From 0.9.14 on, the tags are the train ids plus one, and 24 is a road line. Before, 6 was.
TAGS = Encoding("carla-tags", dict.fromkeys(range(30), IGNORE) | {n + 1: n for n in range(19)} | {24: _index("road")})
OLD_TAGS = Encoding(
    "carla-old-tags", dict.fromkeys(range(23), IGNORE) | {tag: _index(name) for tag, name in _OLD_TAGS.items()}
)
PALETTE = Encoding(
    "carla-colors",
    colors=COLORS.colors | dict.fromkeys(_UNSCORED_COLORS, IGNORE) | {c: _index(n) for c, n in _OWN_COLORS.items()},
)


def find(root: Path, description: Description) -> Export | None:
    """The folders of its example client."""
    images, labels = match(root, "CameraRGB"), match(root, "CameraSeg", "CameraSemSeg", "CameraSemanticSegmentation")
    return Export("CARLA", root, images, labels) if images and holds(root, labels) else None


def recognise(pixels: Mapping[Symbol, int]) -> list[Encoding]:
    if is_in_red(pixels):
        fitting = [each.in_red() for each in (TAGS, OLD_TAGS) if all(map(each.in_red().lists, pixels))]
        return [each for each in fitting if _shows_a_street(each, pixels)]
    if has_color(pixels):
        if all(map(COLORS.lists, pixels)):
            return []
        if all(map(PALETTE.lists, pixels)):
            return [PALETTE]
    return [each for each in (TAGS, OLD_TAGS) if all(map(each.lists, pixels)) and _shows_a_street(each, pixels)]


def _shows_a_street(encoding: Encoding, pixels: Mapping[Symbol, int]) -> bool:
    """Small numbers fit any table. Under the wrong one, a street has no road, or is full of fences and signs."""
    by_index = encoding.class_pixels(pixels.items())
    counts, labelled = {name: by_index[index] for index, name in enumerate(CITYSCAPES_CLASSES)}, by_index.total()
    return (
        sum(counts[name] > 0 for name in _COMMON) >= 5
        and sum(counts[name] for name in _COMMON) > 3 / 4 * labelled > 3 / 8 * sum(pixels.values())
        and counts["road"] > max(counts["sidewalk"], labelled / 10)
        and counts["vegetation"] >= counts["traffic sign"]
    )


FORMAT = Format(Evidence.FOLDER_NAMES, find, (TAGS, OLD_TAGS, PALETTE), recognise)
