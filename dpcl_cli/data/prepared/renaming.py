"""Advice on a dataset whose classes a model does not know: the command that gives them the model's names."""

import json
from collections.abc import Sequence

from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.errors import nearest


def how_to_rename(dataset: Dataset, known: Sequence[str]) -> str:
    if dataset.kind == "demo":
        return "Leave it out of --targets."
    lead = f"The model's classes are {', '.join(known)}. Leave the dataset out of --targets, or"
    shared = [name for name in dataset.classes if name in known]
    guesses = similar = {name: nearest(name, known) for name in dataset.scored if name not in known}
    free = [name for name in known if name not in (*dataset.classes, *similar.values())]
    if not _is_enough(dataset, guesses):  # the names are wholly different, so only their order is left to go by
        guesses = _in_order(similar, [name for name in free if name != BACKGROUND])
    if not _is_enough(dataset, guesses) and not shared:  # one of the classes may be the background by another name
        guesses = _in_order(similar, free)
    if not _is_enough(dataset, guesses):
        cure = f"put `score: [{', '.join(shared)}]` in its dataset.yaml" if shared else "add --rename OLD=NEW"
        return f"{lead} {cure}, and prepare it again:\n{dataset.command()}"
    renames = dict(dataset.summary.get("rename", {}))
    changed = {class_name(name): guess or "ignore" for name, guess in guesses.items()}
    for old in map(class_name, dataset.summary.get("label_classes", dataset.classes)):
        if (name := class_name(renames.get(old, old))) in changed:
            renames[old] = changed[name]
    return f"{lead} rename or ignore its classes. Check this guess:\n{dataset.command(rename=_spell(renames))}"


def _in_order(guesses: dict[str, str | None], free: Sequence[str]) -> dict[str, str | None]:
    """Give each class that has no guess the next of the `free` names."""
    unmatched = [name for name, guess in guesses.items() if guess is None and name != BACKGROUND]
    return guesses | dict(zip(unmatched, free, strict=False))


def _is_enough(dataset: Dataset, guesses: dict[str, str | None]) -> bool:
    """Whether two classes remain, and one other than the background is scored."""
    left, scored = ({guesses.get(name, name) for name in names} - {None} for names in (dataset.classes, dataset.scored))
    return len(left) >= 2 and bool(scored - {BACKGROUND})


def _spell(renames: dict[str, str]) -> str:
    if any(mark in name for item in renames.items() for name in item for mark in "=,{"):
        return json.dumps(renames, ensure_ascii=False)
    return ",".join(f"{old}={new}" for old, new in renames.items())
