"""The Cityscapes classes, on which every benchmark is scored, and names and colours for any."""

import colorsys
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

Color = tuple[int, int, int]

IGNORE = 255
MAX_CLASSES = 255
BACKGROUND = "background"
NO_CLASS = "__ignore__"  # the name for what a format itself says is ignored
DARK = (36, 36, 36)  # the background's colour, apart from the black of ignored pixels
_CONTROLS = r"[\x00-\x1f\x7f]"

# Label id and colour, in the order of the train ids.
_CITYSCAPES: dict[str, tuple[int, Color]] = {
    "road": (7, (128, 64, 128)),
    "sidewalk": (8, (244, 35, 232)),
    "building": (11, (70, 70, 70)),
    "wall": (12, (102, 102, 156)),
    "fence": (13, (190, 153, 153)),
    "pole": (17, (153, 153, 153)),
    "traffic light": (19, (250, 170, 30)),
    "traffic sign": (20, (220, 220, 0)),
    "vegetation": (21, (107, 142, 35)),
    "terrain": (22, (152, 251, 152)),
    "sky": (23, (70, 130, 180)),
    "person": (24, (220, 20, 60)),
    "rider": (25, (255, 0, 0)),
    "car": (26, (0, 0, 142)),
    "truck": (27, (0, 0, 70)),
    "bus": (28, (0, 60, 100)),
    "train": (31, (0, 80, 100)),
    "motorcycle": (32, (0, 0, 230)),
    "bicycle": (33, (119, 11, 32)),
}
CITYSCAPES_CLASSES: tuple[str, ...] = tuple(_CITYSCAPES)
CITYSCAPES_LABEL_IDS: tuple[int, ...] = tuple(label_id for label_id, _ in _CITYSCAPES.values())
CITYSCAPES_COLORS: tuple[Color, ...] = tuple(color for _, color in _CITYSCAPES.values())
STUFF_CLASSES = ("road", "sidewalk", "building", "wall", "fence", "vegetation", "terrain", "sky")
_VOID = re.compile("(ignored?|void)(label|index|class|regions?|areas?)?|dontcare|nodata|notlabell?ed|unannotated")


class SpelledName(str):
    """A class name that remembers how the user wrote it, whichever reader it passes through."""

    spelling: str


def spelled(name: str, written: object) -> str:
    remembering = SpelledName(name)
    remembering.spelling = re.sub(_CONTROLS, " ", spelling_of(written)).strip()
    return remembering


def spelling_of(name: object) -> str:
    return name.spelling if isinstance(name, SpelledName) else str(name)


def class_name(value: object) -> str:
    """A name in the one spelling that is compared and shown: lower case, with single spaces."""
    # Commas part the names of --classes, and control characters would reach the terminal.
    name = " ".join(re.sub(f",|{_CONTROLS}", " ", unicodedata.normalize("NFC", str(value))).lower().split())
    spaced = re.sub("[_-]", " ", name).strip()
    return spelled(spaced if spaced in (*CITYSCAPES_CLASSES, BACKGROUND) else name, value)


def is_void(name: str) -> bool:
    """Whether this name means that the pixels have no class."""
    return is_unlabelled(name) or bool(_VOID.fullmatch(re.sub("[ _'-]", "", name)))


def is_unlabelled(name: str) -> bool:
    """Of the names for no class, those that some tools give to the background."""
    return name.strip("_") in ("unlabeled", "unlabelled")


def voc_color(index: int) -> int:
    """Pascal VOC deals the bits of an index out to red, green and blue, from their highest bit down."""
    return sum((index >> bit & 1) << (23 - 8 * (bit % 3) - bit // 3) for bit in range(8))


@dataclass(frozen=True)
class Palette:
    """Classes with their colours, as pictures show them."""

    names: Sequence[str]
    own: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The colours that came with the data."""
    spellings: Mapping[str, str] = field(default_factory=dict)
    """How the data wrote a name, if not as in `names`. An annotation tool takes `crop_a` for another label."""

    @cached_property
    def colors(self) -> np.ndarray:
        """K×3 bytes: a class's own, else the usual one for a Cityscapes class, else a distinct one."""
        spare = _spare_colors()
        usual = [_CITYSCAPES[name][1] if name in _CITYSCAPES else next(spare) for name in self.names]
        chosen = [self.own.get(name, color) for name, color in zip(self.names, usual, strict=True)]
        colors = np.array(chosen, np.uint8).reshape(-1, 3)
        if self.background is not None and colors[self.background].max() > max(DARK):
            colors[self.background] = DARK
        return colors

    @property
    def background(self) -> int | None:
        return next((index for index, name in enumerate(self.names) if name.strip("_") == BACKGROUND), None)


def class_colors(classes: Sequence[str]) -> np.ndarray:
    return Palette(classes).colors


def _spare_colors() -> Iterator[Color]:
    # Steps of the golden ratio round the hue circle never come back, and keep neighbours far apart.
    for step in itertools.count():
        red, green, blue = colorsys.hsv_to_rgb((0.08 + step * 0.618034) % 1, (0.85, 0.55)[step % 2], 1 - step % 3 / 5)
        yield round(255 * red), round(255 * green), round(255 * blue)
