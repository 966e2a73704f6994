"""The ways in which a label's numbers or colours stand for classes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_COLORS, CITYSCAPES_LABEL_IDS, IGNORE
from dpcl_cli.data.files.labels import Symbol, is_grey
from dpcl_cli.errors import first_few

# Labels of Cityscapes that are not scored. (20, 20, 20) is GTAV's colour for "static".
_VOID_COLORS = (0x000000, 0x141414, 0x6F4A00, 0x510051, 0xFAAAA0, 0xE6968C, 0xB4A5B4, 0x966464, 0x96785A, 0x5A, 0x6E)
_SYNTHIA_IDS = (3, 4, 2, 21, 5, 7, 15, 9, 6, 16, 1, 10, 17, 8, 18, 19, 20, 12, 11)  # in the order of the train ids
# Cityscapes also paints two labels that are not scored, pole group and licence plate, in these classes' colours.
_SHARED_COLORS = (CITYSCAPES_CLASSES.index("pole"), CITYSCAPES_CLASSES.index("car"))
MAX_RED_TAG = 63  # no one paints with reds this dark


@dataclass(frozen=True)
class Encoding:
    """Class indices by number and by colour. What is in neither table is outside the encoding."""

    name: str
    values: dict[int, int] = field(default_factory=dict)
    colors: dict[int, int] = field(default_factory=dict)
    ignores_rest: bool = False  # true of a user's own map, which lists only what matters

    def lists(self, symbol: Symbol) -> bool:
        return symbol[0] in self.values or symbol[1] in self.colors

    def class_of(self, symbol: Symbol) -> int:
        value, color = symbol
        if value is not None and value in self.values:
            return self.values[value]
        return IGNORE if color is None else self.colors.get(color, IGNORE)

    def class_pixels(self, pixels: Iterable[tuple[Symbol, int]]) -> Counter[int]:
        """The symbols' pixel counts, summed by class. What is ignored is left out."""
        counts: Counter[int] = Counter()
        for symbol, count in pixels:
            if (index := self.class_of(symbol)) != IGNORE:
                counts[index] += count
        return counts

    def spell(self, symbols: Iterable[Symbol]) -> str:
        """The symbols as someone would write them in a map of this kind."""
        numbers, colors = set(), set()
        for value, color in symbols:
            if color is not None and (value is None or not self.values):
                colors.add(f"#{color:06x}")
            else:
                numbers.add(value or 0)
        return first_few([*map(str, sorted(numbers)), *sorted(colors)], 24)

    def for_classes(self, classes: Sequence[str]) -> "Encoding":
        """This Cityscapes encoding, mapped by name to `classes`. Any other class is ignored."""
        return self.renumbered([name if name in classes else None for name in CITYSCAPES_CLASSES], classes)

    def renumbered(self, names: Iterable[str | None], classes: Sequence[str]) -> "Encoding":
        """Class i becomes the index of `names[i]` in `classes`, or is ignored if it is not there."""
        moved = {old: classes.index(name) for old, name in enumerate(names) if name}
        values, colors = (
            {key: moved.get(old, IGNORE) for key, old in table.items()} for table in (self.values, self.colors)
        )
        return replace(self, values=values, colors=colors)

    def in_red(self) -> "Encoding":
        """For numbers that are stored in the red channel alone, as simulators do."""
        reds = {value << 16: index for value, index in self.values.items() if 0 < value <= 255}
        return replace(self, colors=reds | self.colors)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "values": {str(value): index for value, index in sorted(self.values.items())},
            "colors": {f"#{color:06x}": index for color, index in sorted(self.colors.items())},
            "ignores_rest": self.ignores_rest,
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Encoding":
        values = {int(value): index for value, index in record["values"].items()}
        colors = {int(color[1:], 16): index for color, index in record["colors"].items()}
        return cls(record["name"], values, colors, record["ignores_rest"])


def is_in_red(symbols: Iterable[Symbol]) -> bool:
    colors = [color for value, color in symbols if value != 0]
    return bool(colors) and all(color and not color & 0xFFFF and color >> 16 <= MAX_RED_TAG for color in colors)


def has_color(symbols: Iterable[Symbol]) -> bool:
    return not all(is_grey(color or 0) for _, color in symbols)


def agrees_with_colors(encoding: Encoding, symbols: Iterable[Symbol]) -> bool:
    """Whether each index has the Cityscapes colour of the class that the encoding makes of it."""
    readings = ((encoding.class_of(symbol), COLORS.class_of(symbol)) for symbol in symbols)
    return all(index == painted or (index == IGNORE and painted in _SHARED_COLORS) for index, painted in readings)


def _table(scored: Iterable[int], ignored: Iterable[int]) -> dict[int, int]:
    return dict.fromkeys(ignored, IGNORE) | {key: index for index, key in enumerate(scored)}


def train_ids(class_count: int) -> Encoding:
    return Encoding("train-ids", _table(range(class_count), [IGNORE]))


# The licence plate is 34 in GTAV, and -1 in Cityscapes, which a byte stores as 255.
LABEL_IDS = Encoding("label-ids", _table(CITYSCAPES_LABEL_IDS, [*range(-1, 35), IGNORE]))
COLORS = Encoding("colors", colors=_table((r << 16 | g << 8 | b for r, g, b in CITYSCAPES_COLORS), _VOID_COLORS))
SYNTHIA_IDS = Encoding("synthia-ids", _table(_SYNTHIA_IDS, range(23)))
