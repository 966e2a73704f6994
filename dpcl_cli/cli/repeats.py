"""Options and settings that are given twice. Scripts append one to override another, so none is refused."""

import json
from collections.abc import Collection, Iterable
from typing import Any

from typer.core import TyperCommand, TyperOption

from dpcl_cli.progress import say

LISTS = {"--source", "--targets", "--classes", "--rename"}
NOTICES = "dpcl.notices"


class RepeatsCommand(TyperCommand):
    """Joins the values of a repeated list. What the user should hear of any repeat is left in the context's `meta`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = [each for each in self.params if isinstance(each, TyperOption) and not each.is_flag]
        args, places = _value_places(args, {each.opts[0] for each in options})
        lists = LISTS | {"--mode"} if "--targets" in places else LISTS  # images are adapted in one mode
        notices = ctx.meta[NOTICES] = []
        for name in (each.opts[0] for each in options if not each.multiple):
            values = [args[place] for place in places.get(name, ())]
            if len(set(values)) < 2:
                continue
            if name in lists:
                joined = args[places[name][-1]] = _joined(values)
                notices.append(f"{name} is given {len(values)} times, so it is read as {name} {joined}.")
            else:
                notices.append(_overridden(name, [f"'{value}'" for value in values]))
        return super().parse_args(ctx, args)


def _value_places(args: list[str], names: Collection[str]) -> tuple[list[str], dict[str, list[int]]]:
    """The arguments with each `--name=value` as two words, and where the values of each of these options stand."""
    words, places, rest = list[str](), dict[str, list[int]](), iter(args)
    for word in rest:
        name, equals, attached = word.partition("=")
        if word == "--":
            words += [word, *rest]
        elif name in names and (value := attached if equals else next(rest, None)) is not None:
            words += [name, value]
            places.setdefault(name, []).append(len(words) - 1)
        else:
            words.append(word)
    return words, places


def _joined(values: list[str]) -> str:
    """The last list alone, if it has all the items of the others: it may put them in another order."""
    items: list[str] = []
    for value in values:
        own = [item.strip() for item in value.split(",")]
        items += [item for item in own if item not in items]
    return values[-1] if {*items} == {*own} else ",".join(items)


def _overridden(name: str, values: list[str]) -> str:
    *earlier, used = values
    lost = " and ".join(value for value in dict.fromkeys(earlier) if value != used)
    return f"Warning: {name} is given {len(values)} times. Using {used} and ignoring {lost}."


def merge_settings(layers: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Later layers win, with a warning for each setting that loses a value."""
    given: dict[str, list[Any]] = {}
    for layer in layers:
        for key, value in layer.items():
            given.setdefault(key, []).append(value)
    for key, values in given.items():
        if any(value != values[-1] for value in values):
            say(_overridden(key, [json.dumps(value, ensure_ascii=False, default=str) for value in values]))
    return {key: values[-1] for key, values in given.items()}
