"""Rules that object to an encoding which fits the labels' values, and yet would misread them."""

from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, Encoding, agrees_with_colors, has_color
from dpcl_cli.data.formats import FORMAT_ENCODINGS
from dpcl_cli.data.steps.decide.advice import how_to_confirm, refuse_undecided, refuse_with_map
from dpcl_cli.data.steps.decide.facts import Facts, Verdict
from dpcl_cli.errors import DpclError

MAX_OTHER_ID = 22  # SYNTHIA's last. In label ids, sky, people and vehicles all lie above it
MAX_UNSCORED = 1 / 3  # of the pixels; true label ids leave about a tenth


def shifting_indices(facts: Facts, encoding: Encoding) -> Verdict:
    if _is_recognised(facts, encoding):
        return None
    entries = facts.tally.entries
    for index in facts.tally.shifting_indices():
        if encoding.values.get(index, IGNORE) != IGNORE:
            uses = [f"#{color:06x} in {file}" for (value, color), file in entries.items() if value == index]
            cause = f"The labels' palettes differ: index {index} is {uses[0]} and {uses[1]}, so reading indices would"
            cure = f'Map the colours ({COLORS.spell(entries)}) as "#rrggbb", or save the indices as grey.'
            return refuse_with_map(f"{cause} mix up classes. {cure}", facts)
    return None


def mixed_encodings(facts: Facts, encoding: Encoding) -> Verdict:
    """Train ids are valid label ids too, so one stray value or a half-done conversion would be misread in silence."""
    tally = facts.tally
    if facts.is_stated or encoding.name not in tally.converted or "train-ids" not in tally.misfits:
        return None
    count, example = tally.converted[encoding.name]
    train_ids = next(each for each in tally.encodings if each.name == "train-ids")
    cause = f"The labels disagree: {example.label.path} looks like train-ids, but {tally.misfit(train_ids)}."
    if 2 * count >= tally.files:
        return refuse_with_map(cause, facts, train_ids)
    if example.has_255:
        return Refusal(
            cause, "Fix or remove the masks that differ, or read all masks with one encoding", encoding=encoding.name
        )
    return None


def unlikely_label_ids(facts: Facts, encoding: Encoding) -> Verdict:
    """Any numbers up to 34 are valid label ids, so fitting them proves little when nothing else speaks for them."""
    tally, name = facts.tally, LABEL_IDS.name
    if encoding.name != name or facts.declared_encoding == name or not facts.is_open or _is_painted(facts, LABEL_IDS):
        return None
    pixels = {symbol: count for symbol, count in tally.pixels.items() if symbol[0] != IGNORE}
    unscored = 1 - tally.scored(LABEL_IDS) / max(1, sum(pixels.values()))
    doubts = []
    if unscored > MAX_UNSCORED:
        doubts.append(f"{unscored:.0%} of the pixels would have no class")
    if all((value or 0) <= MAX_OTHER_ID for value, _ in pixels):
        doubts.append("there would be no sky, person or vehicle")
    if not pixels or len(doubts) < (2 if facts.usual_encoding == name else 1):
        return None
    cause = f"Cannot tell the labels' encoding: {tally.example(LABEL_IDS)}. As label-ids, {' and '.join(doubts)}."
    cure = "If they are the Cityscapes classes, set --encoding to label-ids, synthia-ids, carla-tags or a map."
    return refuse_undecided(f"{cause}\n{cure}", name, facts)


def binary_masks(facts: Facts, encoding: Encoding) -> Verdict:
    pixels = facts.tally.pixels
    if not facts.is_assumed or {value for value, _ in pixels} != {0, IGNORE} or has_color(pixels):
        return None
    return refuse_with_map("The labels hold only 0 and 255, so they are masks of one class and its background.", facts)


def voc_palette(facts: Facts, encoding: Encoding) -> Verdict:
    if not facts.is_assumed or not facts.tally.has_voc_palette():
        return None
    return refuse_with_map("The labels have Pascal VOC's palette, and no file names their classes.", facts)


def only_numbers_fit(facts: Facts, encoding: Encoding) -> Verdict:
    is_confirmed = "synthia" in facts.tally.forms or _is_recognised(facts, encoding) or _is_painted(facts, encoding)
    if not facts.is_assumed or is_confirmed:
        return None
    found = [CITYSCAPES_CLASSES[index] for index in sorted(facts.tally.classes(encoding))]
    shown = ", ".join(found[:6]) + (" and others" if len(found) > 6 else "")
    return (
        f"No class names were found, so Cityscapes' {encoding.name} are assumed. The labels then show "
        f"{shown}. {how_to_confirm(encoding, facts.tally)}"
    )


def no_scored_pixel(facts: Facts, encoding: Encoding) -> Verdict:
    if facts.tally.classes(encoding):
        return None
    cause = f"No label in {facts.export.root} has a pixel of any class under the encoding {encoding.name}"
    return refuse_with_map(f"{cause}: {facts.tally.example(encoding)}.", facts)


def one_class(facts: Facts, encoding: Encoding) -> Verdict:
    if not (name := _only_class(facts, encoding)):
        return None
    held = f"the labels in {facts.export.root} hold {encoding.spell(facts.tally.pixels)}"
    return refuse_with_map(f"Only the class {name} has any pixel: {held}.", facts)


def one_drawn_class(facts: Facts, encoding: Encoding) -> Verdict:
    if not (name := _only_class(facts, encoding)):
        return None
    root = facts.export.root
    return DpclError(f"Only the class {name} has any pixel. Check the annotations in {root}, and --classes.")


def _only_class(facts: Facts, encoding: Encoding) -> str | None:
    if DraftRecord.read(facts.export.root):  # a few frames, in which the model may rightly have found nothing
        return None
    found = facts.tally.classes(encoding)
    return facts.classes[min(found)] if facts.classes != CITYSCAPES_CLASSES and len(found) == 1 else None


def _is_recognised(facts: Facts, encoding: Encoding) -> bool:
    """Whether `choices.known_format` chose it, on the strength of what the labels show."""
    return facts.is_assumed and any(encoding.name == each.name for each in FORMAT_ENCODINGS)


def _is_painted(facts: Facts, encoding: Encoding) -> bool:
    return has_color(facts.tally.pixels) and agrees_with_colors(encoding, facts.tally.pixels)
