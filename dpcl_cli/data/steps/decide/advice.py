"""The options that would read a dataset's labels, made of its own values and class names."""

import json
import re
from collections.abc import Sequence
from typing import Any

from dpcl_cli.data.classes import BACKGROUND, IGNORE, MAX_CLASSES
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.encodings import Encoding, is_in_red
from dpcl_cli.data.formats import FORMAT_ENCODINGS
from dpcl_cli.data.steps.decide.facts import Facts
from dpcl_cli.data.steps.decide.tally import ValueTally
from dpcl_cli.errors import DpclError
from dpcl_cli.system import shell_line

Key = int | str  # of a map: a number, or "#rrggbb"


def refuse_with_map(cause: str, facts: Facts, nearest: Encoding | None = None) -> DpclError:
    """Suggest a map: the part of the `nearest` encoding that is in use, or else a class for each value."""
    export, tally, classes = facts.export, facts.tally, facts.classes
    keys, legend = _keys(tally), export.legend
    is_unnamed = export.kind == "folder" and classes == export.description.usual_classes
    # An encoding turns a class list off, so its names must come along.
    named = {"classes": ",".join(classes)} if is_unnamed and legend and export.is_legend_loose else {}
    if nearest and (known := _known(nearest, tally, classes)):
        return Refusal(
            cause,
            "Fix or remove the masks with unexpected values, or ignore those values with the command below",
            encoding=spell(known),
            **named,
        )
    if len(keys) < 2 or len(keys) > MAX_CLASSES:
        return DpclError(f"{cause}\nCheck that these are the right labels: they hold {len(keys):,} different values.")
    if facts.is_assumed or (is_unnamed and (not legend or (keys == [0, IGNORE] and len(classes) > 2))):
        return Refusal(
            cause,
            "If the classes are your own, replace the class names in the command below with yours",
            **_own_classes(tally),
        )
    if is_unnamed and BACKGROUND not in classes and keys == list(range(len(classes) + 1)):
        classes = (BACKGROUND, *classes)
        named = {"classes": ",".join(classes)}
    lead = "Check that --encoding gives each value the right class"
    return Refusal(cause, lead, encoding=spell(_assign(keys, classes, tally)), **named)


def refuse_undecided(cause: str, likeliest: str, facts: Facts) -> DpclError:
    if facts.is_assumed:
        return refuse_with_map(cause, facts)
    return Refusal(cause, f"The most likely encoding is {likeliest}", encoding=likeliest)


def how_to_confirm(guess: Encoding, tally: ValueTally) -> str:
    others = [each.name for each in FORMAT_ENCODINGS if each.name != guess.name and all(map(each.lists, tally.pixels))]
    also = f" (the labels also fit {' and '.join(others)})" if others else ""
    return (
        f"If that is right, confirm it with --encoding {guess.name}{also}. "
        f"If the classes are your own, give their names, as in {as_flags(_own_classes(tally))}"
    )


def _own_classes(tally: ValueTally) -> dict[str, Any]:
    """The options for labels whose classes have no names yet."""
    keys = _keys(tally)
    if len(keys) > 2 and keys[-1] == IGNORE and int(keys[-2]) < 64:  # beside small ids, 255 is the usual void
        keys = keys[:-1]
    names = [BACKGROUND if key in (0, "#000000") else f"class{key}".replace("#", "-") for key in keys]
    names = [BACKGROUND, "foreground"] if len(names) == 2 and names[0] == BACKGROUND else names
    is_plain = keys == list(range(len(keys))) or (keys == _keys(tally) and isinstance(keys[0], int))
    return {"classes": ",".join(names), "encoding": None if is_plain else spell(dict(zip(keys, names, strict=True)))}


def as_flags(options: dict[str, Any]) -> str:
    return shell_line(word for key, value in options.items() if value for word in (f"--{key}", value))


def _keys(tally: ValueTally) -> list[Key]:
    """Numbers in rising order. Colours have none, so black comes first and then the most frequent."""
    if is_in_red(tally.pixels):
        return list[Key](sorted((color or 0) >> 16 for _, color in tally.pixels))
    if all(value is not None for value, _ in tally.pixels) and not tally.shifting_indices():
        return list[Key](sorted({value or 0 for value, _ in tally.pixels}))
    colors = dict.fromkeys(color or 0 for (_, color), _ in tally.pixels.most_common())
    return [f"#{color:06x}" for color in sorted(colors, key=lambda color: color != 0)]


def _assign(keys: list[Key], classes: Sequence[str], tally: ValueTally) -> dict[Key, str]:
    blank: list[Key] = [0, "#000000"]
    if len(keys) > len(classes):
        keys = [key for key in keys if isinstance(key, str) or key >= 0]  # such as -1 and -9999, for missing data
    if len(keys) > len(classes) and keys[-1] == IGNORE:
        is_trimap = len(keys) == 3 and int(keys[1]) >= 64  # the grey between black and white marks the doubtful
        keys = [keys[0], keys[2]] if is_trimap else keys[:-1]
    if len(keys) > len(classes) and keys[0] in blank:
        if len(classes) == 2 and classes[0] == BACKGROUND:  # each object has a value of its own
            return {keys[0]: BACKGROUND} | dict.fromkeys(keys[1:], classes[1])
        if keys[: len(classes)] == list(range(len(classes))) and keys[len(classes)] != len(classes):
            return dict(zip(keys, classes, strict=False))  # what comes after a gap marks the unknown
        first, last = (sum(n for (value, _), n in tally.pixels.items() if value == key) for key in (0, keys[-1]))
        if classes[0] != BACKGROUND or first < last:  # a background is not that rare, so 0 marks missing data
            keys = keys[1:]
    if len(keys) < len(classes) and all(isinstance(key, int) and key <= len(classes) for key in keys):
        first = 1 if len(classes) in keys else 0
        return {key: classes[int(key) - first] for key in keys if int(key) >= first}
    return dict(zip(keys, classes, strict=False))


def _known(encoding: Encoding, tally: ValueTally, classes: Sequence[str]) -> dict[Key, str]:
    known: dict[Key, str] = {}
    for value, color in sorted(tally.pixels, key=lambda symbol: (symbol[0] or 0, symbol[1] or 0)):
        if (index := encoding.class_of((value, color))) != IGNORE:
            known[value if value is not None and value in encoding.values else f"#{color:06x}"] = classes[index]
    return known if len(set(known.values())) > 1 else {}


def spell(names: dict[Key, str]) -> str:
    def word(text: Key) -> str:
        is_plain = re.fullmatch(r"(?!(true|false|null)$)[a-z][\w ./-]*", text) if isinstance(text, str) else True
        return str(text) if is_plain else json.dumps(text, ensure_ascii=False)

    return "{" + ", ".join(f"{word(key)}: {word(name)}" for key, name in names.items()) + "}"
