"""Step 4: what the labels mean, and which frames count. The rules are asked in the order of these lists."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.classes import BACKGROUND, Palette
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.steps.decide import choices, frames, objections, relatives, remarks
from dpcl_cli.data.steps.decide.facts import Decision, EncodingChoice, Facts, Verdict
from dpcl_cli.data.steps.decide.tally import ValueTally
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.pair import Pairing
from dpcl_cli.data.steps.read.scan import Scan
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.errors import DpclError

# The first of these that has a verdict chooses the encoding, or refuses.
CHOICES = (
    choices.known_format,
    choices.unknown_numbers_in_red,
    choices.rising_order,
    choices.nothing_fits,
    choices.no_rival,
    choices.by_palette,
    choices.by_scored_pixels,
    choices.by_custom,
    choices.cannot_tell,
)
# Each of these may object to that encoding. Masks that were drawn from shapes need no choice, and fewer checks.
OBJECTIONS = (
    objections.shifting_indices,
    objections.mixed_encodings,
    objections.unlikely_label_ids,
    objections.binary_masks,
    objections.voc_palette,
    objections.only_numbers_fit,
    objections.no_scored_pixel,
    objections.one_class,
)
OBJECTIONS_TO_DRAWN = (objections.no_scored_pixel, objections.one_drawn_class)
# These handle the values that the encoding gives no class.
REMARKS = (remarks.stray_values, remarks.left_out_values, remarks.ignored_white, remarks.ignored_black)
# These look at the frames that are kept, in their final splits.
FRAME_CHECKS: Sequence[Callable[[Facts, Decision], Verdict]] = (
    frames.absent_classes,
    frames.empty_labels,
    frames.blank_images,
    frames.several_pages,
    frames.unread_bands,
    frames.no_data,
    frames.faint_images,
)


def decide(export: Export, pairing: Pairing, scans: Scans, findings: Findings) -> Decision:
    facts = Facts.gather(export, pairing, scans)
    choice = _choose_encoding(facts, scans)
    if isinstance(choice, DpclError):
        raise choice
    findings.notes += choice.notes
    decision = _keep_scored(scans, choice.encoding, export.description, findings)
    decision = relatives.with_final_splits(decision, pairing.splits.val_share, findings)
    for check in FRAME_CHECKS:
        verdict = check(facts, decision)
        if isinstance(verdict, DpclError):
            raise verdict
        if verdict:
            findings.notes.append(verdict)
    relatives.note_leaks(decision.scans, pairing.splits.val_share, findings)
    return decision


def _choose_encoding(facts: Facts, scans: Scans) -> EncodingChoice | DpclError:
    if facts.export.draw:
        return _review(EncodingChoice(facts.encodings[0]), OBJECTIONS_TO_DRAWN, facts)
    choice = _judge(facts)
    is_refused = isinstance(choice, DpclError) and facts.export.kind == "folder"
    if facts.strays and (is_refused or facts.snap or facts.is_binary_with_specks):
        choice = _judge(replace(facts, tally=ValueTally.of(scans, facts.tally.encodings, without=facts.strays)))
        if isinstance(choice, Refusal):  # its fix does not allow for the stray values
            choice.cure["snap"] = True
    if isinstance(choice, DpclError):
        return choice
    return _review(remarks.snap_strays(facts, choice), REMARKS, facts)


def _judge(facts: Facts) -> EncodingChoice | DpclError:
    choice = next(verdict for rule in CHOICES if (verdict := rule(facts)) is not None)
    return choice if isinstance(choice, DpclError) else _review(choice, OBJECTIONS, facts)


def _review(
    choice: EncodingChoice, rules: Sequence[Callable[[Facts, Encoding], Verdict]], facts: Facts
) -> EncodingChoice | DpclError:
    """The choice with the notes of these rules, or the first refusal among them."""
    notes = list(choice.notes)
    for rule in rules:
        verdict = rule(facts, choice.encoding)
        if isinstance(verdict, DpclError):
            return verdict
        if verdict:
            notes.append(verdict)
    return EncodingChoice(choice.encoding, notes)


def _keep_scored(scans: Scans, read_as: Encoding, description: Description, findings: Findings) -> Decision:
    """Frames without a pixel of any class are skipped."""
    encoding = read_as.renumbered(description.renamed.values(), description.classes)
    background = _background(description)
    kept, empty, faint, deep = [], [], 0, 0
    pixels: Counter[Symbol] = Counter()
    for pair, scan in scans:
        if not encoding.class_pixels(scan.symbols):
            findings.skip(pair.shown_label, "the label has no pixel of any class")
            continue
        if _is_empty(scan, read_as, background):
            empty.append(pair.image)
            if description.skip_empty:
                findings.skip(pair.shown_label, "the label is all background")
                continue
        kept.append(pair)
        pixels.update(dict(scan.symbols))
        faint += bool(scan.is_faint)
        deep += scan.is_faint is not None and not scan.is_blank
        if scan.resized:
            findings.resized.append(pair.shown_label)
    if not kept:
        raise DpclError(f"No image is left: {findings.first_skips()}. Check the labels, --rename and --skip-empty.")
    return Decision(encoding, scans.of(kept), pixels, _depth(faint, deep), empty)


def _background(description: Description) -> int | None:
    """Its place in `label_classes`, which may list it by its new name."""
    names, new_name = description.label_classes, description.rename.get(BACKGROUND)
    if (place := Palette(names).background) is None and new_name in names:
        return names.index(new_name)
    return place


def _is_empty(scan: Scan, encoding: Encoding, background: int | None) -> bool:
    """Whether nothing was painted. Where no class is named background, tools leave 0 or black."""
    (symbol, _), *others = scan.symbols
    return not others and (0 in symbol if background is None else encoding.class_of(symbol) == background)


def _depth(faint: int, deep: int) -> Depth:
    """From the number of images of more than 8 bits, and of those among them that use little of their range."""
    if 2 * faint > deep:
        return "stretch"
    return "full" if deep else "auto"
