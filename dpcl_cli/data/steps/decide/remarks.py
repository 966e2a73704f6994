"""Rules for the values that the chosen encoding gives no class."""

from dpcl_cli.data.classes import BACKGROUND, IGNORE
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.steps.decide.advice import as_flags, spell
from dpcl_cli.data.steps.decide.facts import EncodingChoice, Facts, Verdict
from dpcl_cli.data.steps.decide.strays import snapped


def snap_strays(facts: Facts, choice: EncodingChoice) -> EncodingChoice:
    if not facts.snap or not (strays := _strays(facts, choice.encoding)):
        return choice
    note = f"Snapped to the nearest class: {_amount(strays, facts, choice.encoding)}."
    return EncodingChoice(snapped(choice.encoding, strays, facts.tally), [*choice.notes, note])


def stray_values(facts: Facts, encoding: Encoding) -> Verdict:
    if facts.snap:
        return None
    if blurred := facts.tally.blurred:
        return (
            f"{len(blurred)} labels, such as {blurred[0]}, have blended values along their edges: they were resized "
            "with interpolation, or once compressed as JPEG. This creates false classes and erases thin objects. "
            "Export them again with nearest-neighbour resizing, or add --snap to give each blended pixel the nearest "
            "class."
        )
    if strays := _strays(facts, encoding):
        return (
            f"Stray values are ignored: {_amount(strays, facts, encoding)}. Add --snap to give each the nearest class."
        )
    return None


def left_out_values(facts: Facts, encoding: Encoding) -> Verdict:
    tally = facts.tally
    left = {symbol for symbol in tally.pixels if not encoding.lists(symbol) and symbol[0] != IGNORE}
    if not tally.blurred:  # then the strays have a note of their own
        left -= facts.strays
    if not left:
        return None
    share = tally.count(left) / tally.pixels.total()
    return f"The encoding gives no class to {encoding.spell(left)}, so {share:.1%} of the pixels are ignored."


def ignored_white(facts: Facts, encoding: Encoding) -> Verdict:
    tally, classes = facts.tally, facts.classes
    if facts.is_stated or len(classes) != 2 or encoding.values.get(IGNORE) != IGNORE or tally.binary <= tally.outlined:
        return None
    both = spell({0: classes[0], 1: classes[1], IGNORE: classes[1]})
    return (
        f"{tally.binary} labels hold only 0 and 255, and 255 is ignored. If 255 means no class, confirm it with "
        f"--encoding train-ids. If 255 means {classes[1]}, add "
        f"{as_flags({'classes': ','.join(classes), 'encoding': both})}"
    )


def ignored_black(facts: Facts, encoding: Encoding) -> Verdict:
    black = facts.tally.count(symbol for symbol in facts.tally.pixels if symbol[1] == 0)
    is_listed = any(entry.color == 0 or entry.name == BACKGROUND for entry in facts.export.legend)
    if facts.is_stated or encoding.name != "listed-colors" or not black or is_listed or BACKGROUND in facts.classes:
        return None
    return (
        f"The class list lacks black, so {black / facts.tally.pixels.total():.0%} of the pixels are ignored. "
        f"To train on black as the background, add {as_flags({'classes': ','.join([BACKGROUND, *facts.classes])})}"
    )


def _strays(facts: Facts, encoding: Encoding) -> set[Symbol]:
    """A value that the encoding lists is no stray, unless the encoding is a guess, under which blends pass too."""
    is_guessed = facts.is_assumed and bool(encoding.values)
    return {each for each in facts.strays if not encoding.lists(each) or (is_guessed and each not in facts.tally.solid)}


def _amount(symbols: set[Symbol], facts: Facts, encoding: Encoding) -> str:
    count = facts.tally.count(symbols)
    return f"{encoding.spell(symbols)}, in {count:,} pixels ({count / facts.tally.pixels.total():.3%})"
