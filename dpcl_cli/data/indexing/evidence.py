"""Whether labels that no one has described are those of Cityscapes, or of a format that is known by its values."""

from collections.abc import Iterable

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE, voc_color
from dpcl_cli.data.description import Refusal
from dpcl_cli.data.discovery.inventory import FORMAT_ENCODINGS, Inventory
from dpcl_cli.data.encodings import COLORS, Encoding, is_in_red
from dpcl_cli.data.files.labels import Symbol, is_grey
from dpcl_cli.data.formats import FORMATS
from dpcl_cli.data.indexing.advice import as_flags, own_classes, refusal
from dpcl_cli.data.indexing.survey import Survey

# Cityscapes also paints two labels that are not scored, pole group and licence plate, in these classes' colours.
_SHARED_COLORS = (CITYSCAPES_CLASSES.index("pole"), CITYSCAPES_CLASSES.index("car"))


def has_color(symbols: Iterable[Symbol]) -> bool:
    return not all(is_grey(color or 0) for _, color in symbols)


def agrees_with_colors(encoding: Encoding, symbols: Iterable[Symbol]) -> bool:
    readings = ((encoding.class_of(symbol), COLORS.class_of(symbol)) for symbol in symbols)
    return all(index == painted or (index == IGNORE and painted in _SHARED_COLORS) for index, painted in readings)


def recognise_format(survey: Survey, inventory: Inventory) -> Encoding | None:
    recognised = [encoding for each in FORMATS for encoding in each.recognise(survey.pixels)]
    if len(recognised) == 1 and not (has_color(survey.pixels) and _is_voc(survey)):
        if recognised[0].values:
            note = f"The labels are read as {recognised[0].name}, under which they show streets."
            inventory.findings.notes.append(f"{note} {_confirmation(recognised[0], survey)}")
        return recognised[0]
    if is_in_red(survey.pixels):
        cause = "The labels hold numbers in their red channel, as a simulator writes them."
        if names := [each.name for each in FORMAT_ENCODINGS if all(map(each.in_red().lists, survey.pixels))]:
            lead = f"Name classes of your own with --classes, or else the encoding, {' or '.join(names)}"
            raise Refusal(cause, lead, encoding=names[0])
        raise refusal(cause, survey, inventory)
    return None


def weigh_evidence(chosen: Encoding, survey: Survey, inventory: Inventory) -> None:
    """Refuse where the files contradict the Cityscapes classes, and warn where only their numbers fit."""
    if {value for value, _ in survey.pixels} == {0, IGNORE} and not has_color(survey.pixels):
        raise refusal(
            "The labels hold only 0 and 255, so they are masks of one class and its background.", survey, inventory
        )
    if _is_voc(survey):
        raise refusal("The labels have Pascal VOC's palette, and no file names their classes.", survey, inventory)
    is_painted = has_color(survey.pixels) and agrees_with_colors(chosen, survey.pixels)
    if not is_painted and "synthia" not in survey.forms:
        found = [CITYSCAPES_CLASSES[index] for index in sorted(survey.classes(chosen))]
        inventory.findings.notes.append(
            f"Nothing but their numbers says that the labels are Cityscapes' {chosen.name}, which makes them "
            f"{', '.join(found[:6])}{' and others' * (len(found) > 6)}. {_confirmation(chosen, survey)}"
        )


def _is_voc(survey: Survey) -> bool:
    return bool(survey.entries) and all(color == voc_color(index) for index, color in survey.entries if index != IGNORE)


def _confirmation(chosen: Encoding, survey: Survey) -> str:
    others = [
        each.name for each in FORMAT_ENCODINGS if each.name != chosen.name and all(map(each.lists, survey.pixels))
    ]
    also = f" (they also fit {' and '.join(others)})" if others else ""
    return (
        f"If that is right, say so with --encoding {chosen.name}{also}. "
        f"If the classes are your own, give their names, as in {as_flags(own_classes(survey))}"
    )
