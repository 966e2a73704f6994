"""Telling the encoding of a dataset from all of its labels."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.discovery.inventory import Inventory
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, SYNTHIA_IDS, Encoding
from dpcl_cli.data.files.labels import Symbol, is_grey
from dpcl_cli.data.indexing.scan import Scan
from dpcl_cli.errors import DpclError

# Cityscapes also paints two labels that are not scored, pole group and licence plate, in these classes' colours.
_SHARED_COLORS = (CITYSCAPES_CLASSES.index("pole"), CITYSCAPES_CLASSES.index("car"))
_MAX_OTHER_ID = 22  # SYNTHIA's last. In label ids, sky, people and vehicles all lie above it
_MAX_UNSCORED = 1 / 3  # of the pixels; true label ids leave about a tenth
_MAP_CURE = "or give --encoding a map such as '{0: road, 1: sky}', which ignores what it leaves out"


@dataclass
class _Survey:
    """What the labels hold, and how each candidate fares on them."""

    candidates: Sequence[Encoding]
    files: int = 0
    forms: set[str] = field(default_factory=set)
    pixels: dict[Symbol, int] = field(default_factory=dict)
    richest: Scan | None = None
    # By candidate, a count and the first file: of those with values outside it, and of those that look like train ids.
    misfits: dict[str, tuple[int, Scan]] = field(default_factory=dict)
    converted: dict[str, tuple[int, Scan]] = field(default_factory=dict)
    # The entries in use of coloured palettes, each with its first file, and whether no file skips an index.
    entries: dict[tuple[int, int], str] = field(default_factory=dict)
    gapless: bool = True

    def add(self, scan: Scan) -> None:
        self.files += 1
        self.forms.add(scan.form)
        for symbol, count in scan.symbols:
            self.pixels[symbol] = self.pixels.get(symbol, 0) + count
        if self.richest is None or len(scan.symbols) > len(self.richest.symbols):
            self.richest = scan
        if scan.form == "palette":
            self._add_palette(scan)
        scored = {}
        for encoding in self.candidates:
            if encoding.ignores_rest or all(encoding.lists(symbol) for symbol, _ in scan.symbols):
                scored[encoding.name] = scan.class_pixels(encoding).total()
            else:
                _count(self.misfits, encoding.name, scan)
        for name, count in scored.items():
            if scored.get("train-ids", 0) > 2 * count and len(scan.symbols) > 1:
                _count(self.converted, name, scan)

    def _add_palette(self, scan: Scan) -> None:
        entries = [(value, color) for (value, color), _ in scan.symbols if value is not None and color is not None]
        if not all(is_grey(color) for _, color in entries):
            self.gapless &= max(entries)[0] == len(entries) - 1
            for entry in entries:
                self.entries.setdefault(entry, scan.label.path)

    def shifting_indices(self) -> list[int]:
        """The palette indices that stand for other colours in other files, as after a PNG optimiser."""
        # Two tools may also paint the same indices differently. Then no colour moves, and absent classes leave gaps.
        if not self.gapless and len({color for _, color in self.entries}) == len(self.entries):
            return []
        return [index for index, count in Counter(index for index, _ in self.entries).items() if count > 1]

    def scored(self, encoding: Encoding) -> int:
        return sum(count for symbol, count in self.pixels.items() if encoding.class_of(symbol) != IGNORE)


def _count(tally: dict[str, tuple[int, Scan]], name: str, scan: Scan) -> None:
    count, first = tally.get(name, (0, scan))
    # A file that holds 255 makes the better example, since only train ids use that value.
    tally[name] = count + 1, (scan if _has_255(scan) and not _has_255(first) else first)


def _has_255(scan: Scan) -> bool:
    return any(value == IGNORE for (value, _), _ in scan.symbols)


def choose_encoding(scans: Iterable[Scan], inventory: Inventory) -> Encoding:
    """The one of the inventory's possible encodings that its labels bear out."""
    candidates = inventory.encodings
    survey = _Survey(candidates if SYNTHIA_IDS in candidates else [*candidates, SYNTHIA_IDS])
    for scan in scans:
        survey.add(scan)
    if "synthia" in survey.forms and len(candidates) > 1:
        candidates = [SYNTHIA_IDS]
    elif COLORS in candidates and survey.shifting_indices():
        candidates = [COLORS]
    fitting = [encoding for encoding in candidates if encoding.name not in survey.misfits]
    if not fitting:
        raise DpclError(_misfit_message(survey, candidates, inventory.usual_encoding))
    if len(fitting) == 1 or fitting[0].name == inventory.declared_encoding:
        chosen = fitting[0]
    else:
        chosen = _most_plausible(fitting, survey, inventory)
    _refuse_shifting_indices(chosen, survey, inventory)
    _refuse_mixture(chosen, survey)
    if chosen.name == LABEL_IDS.name != inventory.declared_encoding and len(inventory.encodings) > 1:
        _refuse_unlikely_label_ids(survey, inventory)
    if unlisted := [symbol for symbol in survey.pixels if not chosen.lists(symbol) and symbol[0] != IGNORE]:
        share = sum(survey.pixels[symbol] for symbol in unlisted) / sum(survey.pixels.values())
        note = f"The map leaves out {chosen.spell(unlisted)}, so {share:.1%} of the pixels are ignored."
        inventory.findings.notes.append(note)
    return chosen


def _most_plausible(fitting: list[Encoding], survey: _Survey, inventory: Inventory) -> Encoding:
    """Small numbers fit every encoding, but the wrong one leaves most pixels without a class."""
    most = max(map(survey.scored, fitting))
    plausible = [encoding for encoding in fitting if 2 * survey.scored(encoding) >= most]
    if COLORS in fitting and _has_color(survey.pixels):
        # The palette has meaning: it confirms a reading of the indices, or else they are arbitrary.
        confirmed = [each for each in fitting if each.values and _agrees_with_colors(each, survey.pixels)]
        painted = max(confirmed, key=survey.scored, default=COLORS)
        if painted in plausible:
            return painted
        plausible.append(painted)
    if len(plausible) == 1 or most == 0:
        return plausible[0]
    names = [encoding.name for encoding in plausible]
    has_255 = any(value == IGNORE for value, _ in survey.pixels)
    likely = "train-ids" if has_255 and "train-ids" in names else inventory.usual_encoding
    if likely in names:
        inventory.findings.notes.append(
            f"The labels fit {' and '.join(names)}. If they are not {likely}, set --encoding."
        )
        return plausible[names.index(likely)]
    assert survey.richest
    values = fitting[0].spell(symbol for symbol, _ in survey.richest.symbols)
    raise DpclError(
        f"Cannot tell the labels' encoding: {survey.richest.label.path} holds {values}, and no other file settles it. "
        f"Choose with {' or '.join(f'--encoding {name}' for name in names)}."
    )


def _has_color(symbols: Iterable[Symbol]) -> bool:
    return not all(is_grey(color or 0) for _, color in symbols)


def _agrees_with_colors(encoding: Encoding, symbols: Iterable[Symbol]) -> bool:
    readings = ((encoding.class_of(symbol), COLORS.class_of(symbol)) for symbol in symbols)
    return all(index == painted or (index == IGNORE and painted in _SHARED_COLORS) for index, painted in readings)


def _refuse_shifting_indices(chosen: Encoding, survey: _Survey, inventory: Inventory) -> None:
    for index in survey.shifting_indices():
        if chosen.values.get(index, IGNORE) != IGNORE:
            uses = [f"#{color:06x} in {file}" for (value, color), file in survey.entries.items() if value == index]
            raise DpclError(
                f"The labels' palettes differ: index {index} is {uses[0]} and {uses[1]}, so reading indices would mix "
                f"up classes. Map the colours ({COLORS.spell(survey.entries)}) with --encoding or in dataset.yaml, "
                f'as in {{"#rrggbb": {inventory.description.classes[0]}}}. If the indices are right, save them as grey.'
            )


def _refuse_unlikely_label_ids(survey: _Survey, inventory: Inventory) -> None:
    """Any numbers up to 34 are valid label ids, so fitting them proves little when nothing else speaks for them."""
    if _has_color(survey.pixels) and _agrees_with_colors(LABEL_IDS, survey.pixels):
        return
    pixels = {symbol: count for symbol, count in survey.pixels.items() if symbol[0] != IGNORE}
    unscored = 1 - survey.scored(LABEL_IDS) / max(1, sum(pixels.values()))
    doubts = []
    if unscored > _MAX_UNSCORED:
        doubts.append(f"{unscored:.0%} of the pixels would have no class")
    if all((value or 0) <= _MAX_OTHER_ID for value, _ in pixels):
        doubts.append("there would be no sky, person or vehicle")
    if pixels and len(doubts) >= (2 if inventory.usual_encoding == LABEL_IDS.name else 1):
        assert survey.richest
        values = LABEL_IDS.spell(symbol for symbol, _ in survey.richest.symbols)
        raise DpclError(
            f"Cannot tell the labels' encoding: {survey.richest.label.path} holds {values}. As label-ids, "
            f"{' and '.join(doubts)}.\nName the encoding, as with --encoding label-ids or synthia-ids, {_MAP_CURE}."
        )


def _refuse_mixture(chosen: Encoding, survey: _Survey) -> None:
    """Train ids are valid label ids too, so one stray value or a half-done conversion would be misread in silence."""
    if chosen.name not in survey.converted or "train-ids" not in survey.misfits:
        return
    count, example = survey.converted[chosen.name]
    if _has_255(example) or 2 * count >= survey.files:
        train_ids = next(encoding for encoding in survey.candidates if encoding.name == "train-ids")
        raise DpclError(
            f"The labels disagree: {example.label.path} looks like train-ids, but {_strays(train_ids, survey)}. "
            f"Mend or remove the odd files, or read all one way with --encoding {chosen.name}."
        )


def _strays(encoding: Encoding, survey: _Survey) -> str:
    count, scan = survey.misfits[encoding.name]
    values = encoding.spell(symbol for symbol, _ in scan.symbols if not encoding.lists(symbol))
    others = f" ({count} of {survey.files} labels have such values)" if count > 1 else ""
    return f"{scan.label.path} holds {values}, outside the encoding {encoding.name}{others}"


def _misfit_message(survey: _Survey, candidates: Sequence[Encoding], usual: str | None) -> str:
    def distance(encoding: Encoding) -> tuple[int, bool, int]:
        return survey.misfits[encoding.name][0], encoding.name != usual, -survey.scored(encoding)

    return (
        f"{_strays(min(candidates, key=distance), survey)}.\n"
        f"Mend or remove the file, name the right encoding with --encoding, {_MAP_CURE}."
    )
