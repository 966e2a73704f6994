"""An export's legend as classes, colours and encodings."""

from collections.abc import Callable, Collection, Sequence

from dpcl_cli.data.annotations.interface import Entry
from dpcl_cli.data.classes import BACKGROUND, CITYSCAPES_CLASSES, IGNORE, class_name, is_unlabelled, is_void
from dpcl_cli.data.description import Description
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, Encoding, train_ids


def classes_of(legend: Sequence[Entry], renamed: Collection[str] = ()) -> tuple[str, ...]:
    """A name such as "void" is not a class, unless the user renames it."""
    names = list(dict.fromkeys(entry.name for entry in legend if not is_void(entry.name) or entry.name in renamed))
    return (BACKGROUND, *names) if len(names) == 1 and names != [BACKGROUND] else tuple(names)


def names_overlap(legend: Sequence[Entry], description: Description) -> bool:
    """Whether the user's classes select some of the export's classes, instead of replacing them."""
    names = {name for entry in legend for name in (entry.name, description.rename.get(entry.name, entry.name))}
    shared = names & set(map(class_name, description.named_classes or ())) - {BACKGROUND}
    return any(is_unlabelled(name) or not is_void(name) for name in shared)


def class_finder(legend: Sequence[Entry], description: Description) -> Callable[[str], int]:
    """A name's place in `label_classes`, perhaps under its new name. One that is left out joins the background."""
    indices = {class_name(name): index for index, name in enumerate(description.label_classes)}
    background = indices.get(BACKGROUND, IGNORE)
    if sum(not is_void(entry.name) for entry in legend) == 1:  # then "unlabeled" is all that is not the one class
        rest = [each.name for each in legend if is_void(each.name) and (each.value == 0 or is_unlabelled(each.name))]
        indices = {name: background for name in rest if name not in description.rename} | indices

    def index_of(name: str) -> int:
        name = name if name in indices else class_name(description.rename.get(name, name))
        return indices.get(name, IGNORE if is_void(name) else background)

    return index_of


def encodings_of(legend: Sequence[Entry], index_of: Callable[[str], int], class_count: int) -> list[Encoding]:
    """Colours first: where a mask has both, they do not depend on the order of the list."""
    positions = train_ids(class_count)
    colors = {entry.color: index_of(entry.name) for entry in reversed(legend) if entry.color is not None}
    values = {IGNORE: IGNORE} | {entry.value: index_of(entry.name) for entry in legend if entry.value is not None}
    by_number = positions if values == positions.values else Encoding("listed-ids", values)
    black = IGNORE if any(entry.name == BACKGROUND for entry in legend) else index_of(BACKGROUND)
    by_color = Encoding("listed-colors", colors={0: black} | colors)
    is_distinct = len(colors) >= len({entry.name for entry in legend if entry.color is not None})
    if len(values) == 1:  # the legend has no numbers
        return [by_color] if len(colors) > 1 else [positions]
    return [by_color, by_number] if len(colors) > 1 and is_distinct else [by_number]


def cityscapes_encoding(legend: Sequence[Entry]) -> str | None:
    """The built-in encoding that a class list merely spells out."""
    for encoding in (train_ids(len(CITYSCAPES_CLASSES)), LABEL_IDS, COLORS):
        listed = [CITYSCAPES_CLASSES.index(e.name) if e.name in CITYSCAPES_CLASSES else IGNORE for e in legend]
        symbols = [(entry.value, entry.color) for entry in legend]
        if set(listed) - {IGNORE} and all(
            encoding.class_of(symbol) == index and (encoding.lists(symbol) or is_void(entry.name))
            for symbol, index, entry in zip(symbols, listed, legend, strict=True)
        ):
            return encoding.name
    return None


def colors_of(legend: Sequence[Entry], description: Description) -> dict[str, int]:
    """A colour follows its class to a new name, unless a class of that name has its own."""
    old = {entry.name: entry.color for entry in reversed(legend) if entry.color is not None}
    rename = description.rename
    colors = {class_name(rename[name]): color for name, color in old.items() if name in rename}
    colors |= {name: color for name, color in old.items() if name not in rename}
    return {name: colors[class_name(name)] for name in description.classes if class_name(name) in colors}
