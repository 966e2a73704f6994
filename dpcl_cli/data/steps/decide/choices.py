"""Rules that choose the encoding. Each runs only if the rules before it in `CHOICES` gave no answer."""

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.encodings import COLORS, Encoding, agrees_with_colors, has_color, is_in_red
from dpcl_cli.data.formats import FORMAT_ENCODINGS, FORMATS
from dpcl_cli.data.steps.decide.advice import how_to_confirm, refuse_undecided, refuse_with_map
from dpcl_cli.data.steps.decide.facts import EncodingChoice, Facts
from dpcl_cli.errors import DpclError


def known_format(facts: Facts) -> EncodingChoice | None:
    """A simulator that writes no legend is known by its values."""
    if not facts.is_assumed or facts.tally.has_voc_palette():
        return None
    recognised = [encoding for each in FORMATS for encoding in each.recognise(facts.tally.pixels)]
    if len(recognised) != 1:
        return None
    (encoding,) = recognised
    if not encoding.values:  # colours leave no doubt
        return EncodingChoice(encoding)
    note = f"The labels are read as {encoding.name}, because with that encoding they look like street scenes."
    return EncodingChoice(encoding, [f"{note} {how_to_confirm(encoding, facts.tally)}"])


def unknown_numbers_in_red(facts: Facts) -> DpclError | None:
    if not facts.is_assumed or not is_in_red(facts.tally.pixels):
        return None
    cause = "The labels hold numbers in their red channel, as a simulator writes them."
    if names := [each.name for each in FORMAT_ENCODINGS if all(map(each.in_red().lists, facts.tally.pixels))]:
        lead = f"Name your own classes with --classes, or choose the simulator's encoding ({' or '.join(names)})"
        return Refusal(cause, lead, encoding=names[0])
    return refuse_with_map(cause, facts)


def rising_order(facts: Facts) -> EncodingChoice | None:
    """As many numbers as classes, such as 0 and 255. A legend's own numbers count only if they are just its order."""
    tally, classes = facts.tally, facts.classes
    if facts.is_stated or classes == CITYSCAPES_CLASSES or (facts.fitting and len(tally.classes(facts.fitting[0])) > 1):
        return None
    in_red = is_in_red(tally.pixels)
    values = {(color or 0) >> 16 if in_red else value for value, color in tally.pixels}
    numbers = sorted(value for value in values if value is not None)
    is_by_order = facts.encodings[-1].name == "train-ids" or len(classes) == 2
    if not is_by_order or not len(values) == len(numbers) == len(classes) or tally.shifting_indices():
        return None
    spelled = ", ".join(f"{value} is {name}" for value, name in zip(numbers, classes, strict=True))
    note = (
        "The labels hold one value for each class, so the values are matched to the classes in ascending order: "
        f"{spelled}."
    )
    rising = Encoding("map", {value: index for index, value in enumerate(numbers)}, ignores_rest=True)
    return EncodingChoice(rising.in_red() if in_red else rising, [note])


def nothing_fits(facts: Facts) -> DpclError | None:
    if facts.fitting:
        return None
    tally, export = facts.tally, facts.export

    def distance(encoding: Encoding) -> tuple[int, bool, int]:
        return tally.misfits[encoding.name].files, encoding.name != facts.usual_encoding, -tally.scored(encoding)

    nearest = min(facts.candidates, key=distance)
    # If most files do not fit, the encoding is wrong and the files are fine.
    most_fit = 2 * tally.misfits[nearest.name].files < tally.files
    is_near = most_fit or export.kind != "folder" or (nearest.colors and export.legend)
    return refuse_with_map(f"{tally.misfit(nearest)}.", facts, nearest if is_near else None)


def no_rival(facts: Facts) -> EncodingChoice | None:
    first, *others = facts.fitting
    return EncodingChoice(first) if not facts.is_open or not others or first.name == facts.declared_encoding else None


def by_palette(facts: Facts) -> EncodingChoice | None:
    painted = _painted(facts)
    return EncodingChoice(painted) if painted and _is_plausible(painted, facts) else None


def by_scored_pixels(facts: Facts) -> EncodingChoice | None:
    first, *others = _rivals(facts)
    return EncodingChoice(first) if not others or not facts.tally.scored(first) else None


def by_custom(facts: Facts) -> EncodingChoice | None:
    """Only train ids make much use of 255, and a benchmark has its usual encoding."""
    rivals = {encoding.name: encoding for encoding in _rivals(facts)}
    has_void = any(value == IGNORE for value, _ in facts.tally.pixels)
    likely = "train-ids" if has_void and "train-ids" in rivals else facts.usual_encoding
    if likely not in rivals:
        return None
    return EncodingChoice(
        rivals[likely], [f"The labels fit {' and '.join(rivals)}. If they are not {likely}, set --encoding."]
    )


def cannot_tell(facts: Facts) -> DpclError:
    names = [encoding.name for encoding in _rivals(facts)]
    cause = (
        f"Cannot tell the labels' encoding: {facts.tally.example(facts.fitting[0])}, and the other files do not rule "
        "out any encoding."
    )
    options = " or ".join(f"--encoding {name}" for name in names)
    return refuse_undecided(f"{cause} Choose with {options}.", names[0], facts)


def _is_plausible(encoding: Encoding, facts: Facts) -> bool:
    """Small numbers fit every encoding, but the wrong one leaves most pixels without a class."""
    return 2 * facts.tally.scored(encoding) >= max(map(facts.tally.scored, facts.fitting))


def _painted(facts: Facts) -> Encoding | None:
    """A palette in the Cityscapes colours confirms a reading of the indices, or else they are arbitrary."""
    pixels = facts.tally.pixels
    if COLORS not in facts.fitting or not has_color(pixels):
        return None
    confirmed = [each for each in facts.fitting if each.values and agrees_with_colors(each, pixels)]
    return max(confirmed, key=facts.tally.scored, default=COLORS)


def _rivals(facts: Facts) -> list[Encoding]:
    plausible = [encoding for encoding in facts.fitting if _is_plausible(encoding, facts)]
    return [*plausible, painted] if (painted := _painted(facts)) else plausible
