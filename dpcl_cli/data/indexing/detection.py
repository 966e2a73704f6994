"""Telling the encoding of a dataset from all of its labels, and refusing where they do not bear one out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.description import Refusal
from dpcl_cli.data.discovery.inventory import Inventory
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, SYNTHIA_IDS, Encoding, is_in_red
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.indexing.advice import refusal
from dpcl_cli.data.indexing.evidence import agrees_with_colors, has_color, recognise_format, weigh_evidence
from dpcl_cli.data.indexing.remarks import remark_on_ignored
from dpcl_cli.data.indexing.scan import Scan
from dpcl_cli.data.indexing.strays import snapped, stray_symbols
from dpcl_cli.data.indexing.survey import Survey, has_255
from dpcl_cli.errors import DpclError

_MAX_OTHER_ID = 22  # SYNTHIA's last. In label ids, sky, people and vehicles all lie above it
_MAX_UNSCORED = 1 / 3  # of the pixels; true label ids leave about a tenth


def choose_encoding(scans: Callable[[], Iterable[Scan]], inventory: Inventory) -> Encoding:
    """The one of the inventory's possible encodings that its labels bear out, once stray values are set aside."""
    snap, notes = inventory.description.snap, inventory.findings.notes
    survey = Survey.of(scans(), [*inventory.encodings, SYNTHIA_IDS])
    if is_in_red(survey.pixels) and not inventory.is_assumed:
        inventory = replace(inventory, encodings=[each.in_red() for each in inventory.encodings])
        survey = Survey.of(scans(), inventory.encodings)
    strays = set() if inventory.place.draw else stray_symbols(survey, snap)
    try:
        is_cleaned = strays and (snap or _is_binary_with_specks(survey, inventory))
        chosen = None if is_cleaned else _choose(survey, inventory)
    except DpclError:
        if not strays or inventory.request.kind != "folder":
            raise
        chosen = None
    if chosen is None:
        try:
            chosen = _choose(Survey.of(scans(), survey.candidates, strays), inventory)
        except Refusal as fault:
            fault.changes["snap"] = True
            raise
    is_guessed = inventory.is_assumed and bool(chosen.values)  # then blends pass for classes
    strays = {each for each in strays if not chosen.lists(each) or (is_guessed and each not in survey.solid)}
    if strays and snap:
        notes.append(f"Snapped to the nearest class: {_share(strays, chosen, survey)}.")
        chosen = snapped(chosen, strays, survey)
    elif survey.blurred and not inventory.place.draw and not snap:
        notes.append(
            f"{len(survey.blurred)} labels, such as {survey.blurred[0]}, have blended values along their edges: they "
            "were resized with interpolation, or once compressed as JPEG. That makes up false classes and loses thin "
            "ones. Export them again, resized by nearest neighbour, or add --snap to give each blend the nearest class."
        )
    elif strays:
        notes.append(
            f"Stray values are ignored: {_share(strays, chosen, survey)}. --snap gives each the nearest class."
        )
    if left := [
        each
        for each in survey.pixels
        if not chosen.lists(each) and each[0] != IGNORE and (survey.blurred or each not in strays)
    ]:
        share = sum(map(survey.pixels.__getitem__, left)) / survey.pixels.total()
        notes.append(f"The map leaves out {chosen.spell(left)}, so {share:.1%} of the pixels are ignored.")
    remark_on_ignored(chosen, survey, inventory)
    return chosen


def _is_binary_with_specks(survey: Survey, inventory: Inventory) -> bool:
    """Else one pixel of the value 1 would pass for the second class, and all of 255 for void."""
    is_open = len(inventory.description.classes) == 2 and inventory.description.encoding is None
    return is_open and {value for value, _ in survey.solid} == {0, IGNORE} and survey.binary >= 3 * survey.outlined


def _share(symbols: set[Symbol], encoding: Encoding, survey: Survey) -> str:
    count = sum(map(survey.pixels.__getitem__, symbols))
    return f"{encoding.spell(symbols)}, in {count:,} pixels ({count / survey.pixels.total():.3%})"


def _choose(survey: Survey, inventory: Inventory) -> Encoding:
    candidates, classes = inventory.encodings, inventory.description.classes
    is_open = len(candidates) > 1 and inventory.description.encoding is None and not inventory.place.legend
    if inventory.is_assumed and (recognised := recognise_format(survey, inventory)):
        return recognised
    if "synthia" in survey.forms and is_open:
        candidates = [SYNTHIA_IDS]
    elif is_open and survey.shifting_indices():
        candidates = [COLORS]
    fitting = [encoding for encoding in candidates if encoding.name not in survey.misfits]
    if (not fitting or len(survey.classes(fitting[0])) < 2) and (rising := _in_rising_order(survey, inventory)):
        return rising
    if not fitting:
        raise _misfit(survey, candidates, inventory)
    is_settled = not is_open or len(fitting) == 1 or fitting[0].name == inventory.declared_encoding
    chosen = fitting[0] if is_settled else _most_plausible(fitting, survey, inventory)
    _refuse_shifting_indices(chosen, survey, inventory)
    _refuse_mixture(chosen, survey, inventory)
    if chosen.name == LABEL_IDS.name != inventory.declared_encoding and is_open:
        _refuse_unlikely_label_ids(survey, inventory)
    if inventory.is_assumed:
        weigh_evidence(chosen, survey, inventory)
    if not (found := survey.classes(chosen)):
        cause = f"No label in {inventory.place.root} has a scored pixel under the encoding {chosen.name}"
        raise refusal(f"{cause}: {survey.example(chosen)}.", survey, inventory)
    if classes != CITYSCAPES_CLASSES and len(found) == 1:
        cause = f"Only the class {classes[min(found)]} has any pixel"
        if inventory.place.draw:
            raise DpclError(f"{cause}. Check the annotations in {inventory.place.root}, and --classes.")
        raise refusal(
            f"{cause}: the labels in {inventory.place.root} hold {chosen.spell(survey.pixels)}.", survey, inventory
        )
    return chosen


def _in_rising_order(survey: Survey, inventory: Inventory) -> Encoding | None:
    """As many numbers as classes, such as 0 and 255. A legend's own numbers count only if they are just its order."""
    classes, values = inventory.description.classes, {value for value, _ in survey.pixels}
    if in_red := is_in_red(survey.pixels):
        values = {(color or 0) >> 16 for _, color in survey.pixels}
    if inventory.description.encoding or classes == CITYSCAPES_CLASSES or inventory.place.draw:
        return None
    numbers = sorted(value for value in values if value is not None)
    is_by_order = inventory.encodings[-1].name == "train-ids" or len(classes) == 2
    if not is_by_order or not len(values) == len(numbers) == len(classes) or survey.shifting_indices():
        return None
    spelled = ", ".join(f"{value} is {name}" for value, name in zip(numbers, classes, strict=True))
    inventory.findings.notes.append(f"The labels hold a value for each class, taken in rising order: {spelled}.")
    rising = Encoding("map", {value: index for index, value in enumerate(numbers)}, ignores_rest=True)
    return rising.in_red() if in_red else rising


def _most_plausible(fitting: list[Encoding], survey: Survey, inventory: Inventory) -> Encoding:
    """Small numbers fit every encoding, but the wrong one leaves most pixels without a class."""
    most = max(map(survey.scored, fitting))
    plausible = [encoding for encoding in fitting if 2 * survey.scored(encoding) >= most]
    if COLORS in fitting and has_color(survey.pixels):
        # The palette has meaning: it confirms a reading of the indices, or else they are arbitrary.
        confirmed = [each for each in fitting if each.values and agrees_with_colors(each, survey.pixels)]
        painted = max(confirmed, key=survey.scored, default=COLORS)
        if painted in plausible:
            return painted
        plausible.append(painted)
    if len(plausible) == 1 or most == 0:
        return plausible[0]
    names = [encoding.name for encoding in plausible]
    has_void = any(value == IGNORE for value, _ in survey.pixels)
    likely = "train-ids" if has_void and "train-ids" in names else inventory.usual_encoding
    if likely in names:
        inventory.findings.notes.append(
            f"The labels fit {' and '.join(names)}. If they are not {likely}, set --encoding."
        )
        return plausible[names.index(likely)]
    cause = f"Cannot tell the labels' encoding: {survey.example(fitting[0])}, and no other file settles it. "
    raise _undecided(
        f"{cause}Choose with {' or '.join(f'--encoding {name}' for name in names)}.", names[0], survey, inventory
    )


def _undecided(cause: str, name: str, survey: Survey, inventory: Inventory) -> DpclError:
    if inventory.is_assumed:
        return refusal(cause, survey, inventory)
    return Refusal(cause, f"If it is {name}", encoding=name)


def _refuse_shifting_indices(chosen: Encoding, survey: Survey, inventory: Inventory) -> None:
    for index in survey.shifting_indices():
        if chosen.values.get(index, IGNORE) != IGNORE:
            uses = [f"#{color:06x} in {file}" for (value, color), file in survey.entries.items() if value == index]
            cause = f"The labels' palettes differ: index {index} is {uses[0]} and {uses[1]}, so reading indices would"
            cure = f'Map the colours ({COLORS.spell(survey.entries)}) as "#rrggbb", or save the indices as grey.'
            raise refusal(f"{cause} mix up classes. {cure}", survey, inventory)


def _refuse_unlikely_label_ids(survey: Survey, inventory: Inventory) -> None:
    """Any numbers up to 34 are valid label ids, so fitting them proves little when nothing else speaks for them."""
    if has_color(survey.pixels) and agrees_with_colors(LABEL_IDS, survey.pixels):
        return
    pixels = {symbol: count for symbol, count in survey.pixels.items() if symbol[0] != IGNORE}
    unscored = 1 - survey.scored(LABEL_IDS) / max(1, sum(pixels.values()))
    doubts = []
    if unscored > _MAX_UNSCORED:
        doubts.append(f"{unscored:.0%} of the pixels would have no class")
    if all((value or 0) <= _MAX_OTHER_ID for value, _ in pixels):
        doubts.append("there would be no sky, person or vehicle")
    if pixels and len(doubts) >= (2 if inventory.usual_encoding == LABEL_IDS.name else 1):
        cause = f"Cannot tell the labels' encoding: {survey.example(LABEL_IDS)}. As label-ids, {' and '.join(doubts)}."
        cure = "If they are the Cityscapes classes, name the --encoding: label-ids, synthia-ids, carla-tags or a map."
        raise _undecided(f"{cause}\n{cure}", LABEL_IDS.name, survey, inventory)


def _refuse_mixture(chosen: Encoding, survey: Survey, inventory: Inventory) -> None:
    """Train ids are valid label ids too, so one stray value or a half-done conversion would be misread in silence."""
    if inventory.description.encoding or chosen.name not in survey.converted or "train-ids" not in survey.misfits:
        return
    count, example = survey.converted[chosen.name]
    if has_255(example) or 2 * count >= survey.files:
        train_ids = next(encoding for encoding in survey.candidates if encoding.name == "train-ids")
        cause = f"The labels disagree: {example.label.path} looks like train-ids, but {_outside(train_ids, survey)}."
        if 2 * count >= survey.files:
            raise refusal(cause, survey, inventory, train_ids)
        raise Refusal(cause, "Mend or remove the odd files, or read all one way", encoding=chosen.name)


def _outside(encoding: Encoding, survey: Survey) -> str:
    count, scan = survey.misfits[encoding.name]
    values = encoding.spell(symbol for symbol, _ in scan.symbols if not encoding.lists(symbol))
    others = f" ({count} of {survey.files} labels have such values)" if count > 1 else ""
    return f"{scan.label.path} holds {values}, outside the encoding {encoding.name}{others}"


def _misfit(survey: Survey, candidates: Sequence[Encoding], inventory: Inventory) -> DpclError:
    def distance(encoding: Encoding) -> tuple[int, bool, int]:
        return survey.misfits[encoding.name][0], encoding.name != inventory.usual_encoding, -survey.scored(encoding)

    nearest = min(candidates, key=distance)
    # Where most files do not fit, the fault is not theirs, and the encoding is another.
    is_near = (
        2 * distance(nearest)[0] < survey.files
        or inventory.request.kind != "folder"
        or bool(nearest.colors and inventory.place.legend)
    )
    return refusal(f"{_outside(nearest, survey)}.", survey, inventory, nearest if is_near else None)
