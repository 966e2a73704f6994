"""All that names and small files tell about a dataset, found before its frames are decoded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.annotations.patterns import match
from dpcl_cli.data.classes import BACKGROUND, CITYSCAPES_CLASSES, IGNORE, is_void
from dpcl_cli.data.description import Description, Given, Refusal
from dpcl_cli.data.discovery import legend
from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.discovery.guess import guess_layout
from dpcl_cli.data.discovery.layouts import LAYOUTS
from dpcl_cli.data.discovery.mapillary import mapillary_encoding
from dpcl_cli.data.discovery.pairs import Unpaired, find_pairs
from dpcl_cli.data.discovery.request import Request
from dpcl_cli.data.discovery.search import doubts, locate
from dpcl_cli.data.discovery.splits import PAPER_SPLITS, Splits, find_splits
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, SYNTHIA_IDS, Encoding, train_ids
from dpcl_cli.data.formats import FORMATS
from dpcl_cli.errors import DpclError, suggest

FORMAT_ENCODINGS = [encoding for each in FORMATS for encoding in each.encodings]
_TABLES = {encoding.name: encoding for encoding in (LABEL_IDS, COLORS, SYNTHIA_IDS, *FORMAT_ENCODINGS)}
ENCODING_NAMES = ("train-ids", "mapillary-ids", *_TABLES)


@dataclass(frozen=True)
class Inventory:
    request: Request
    place: Export
    description: Description
    usual_classes: tuple[str, ...]  # those that hold unless the user names others
    is_assumed: bool  # the classes are Cityscapes', though neither the user nor a file says so
    splits: Splits
    encodings: list[Encoding]  # those that the labels may be in
    declared_encoding: str | None  # by the labels' file names, or by a class list
    usual_encoding: str | None  # in this kind of dataset
    departures: list[str]  # from the paper's use of a benchmark dataset
    findings: Findings


def take_inventory(request: Request) -> Inventory:
    kind, layout, place, findings = request.kind, LAYOUTS[request.kind], locate(request), Findings()
    findings.notes += [*doubts(request, place), *place.notes]
    given, declared = Given.read(place.root if kind == "folder" else None, request.keys), None
    if kind == "folder":
        place, declared = _with_legend(place, given, findings)
    usual_classes = legend.classes_of(place.legend) or CITYSCAPES_CLASSES
    legend.require_usable(given.classes or usual_classes)
    description = given.describe(usual_classes)
    wanted = description.encoding
    if isinstance(wanted, str) and wanted not in ENCODING_NAMES:
        cause = f"{given.origin('encoding')} is '{wanted}', neither a known name nor a map."
        raise Refusal(f"{cause} {suggest(wanted, ENCODING_NAMES)}", "Or have it told from the files", encoding="detect")
    if place.draw and wanted not in (None, "train-ids"):
        cause = f"{place.format} annotations name their classes, so an encoding does not apply."
        raise Refusal(cause, "Without it", encoding="detect")

    pairs, named = _pairs(place, request, wanted if isinstance(wanted, str) else None, findings)
    splits, declared = find_splits(pairs, request, place, findings), named or declared
    departs = {
        "a held-out split": splits.val_share is not None,
        "a split from lists": bool(splits.files) and kind not in PAPER_SPLITS,
        "the test split": splits.only_test,
        "v2.0 labels": kind == "mapillary" and _is_v2(place),
        "a custom label map": isinstance(wanted, Encoding),
        "snapped labels": description.snap,
    }
    return Inventory(
        request=request,
        place=place,
        description=description,
        usual_classes=usual_classes,
        is_assumed=kind == "folder" and not (given.classes or wanted or declared or place.legend),
        splits=splits,
        encodings=_possible_encodings(place, description, declared, layout.usual_encoding),
        declared_encoding=declared,
        usual_encoding=declared or layout.usual_encoding,
        departures=[phrase for phrase, holds in departs.items() if holds and kind != "folder"],
        findings=findings,
    )


def _with_legend(place: Export, given: Given, findings: Findings) -> tuple[Export, str | None]:
    """The export with the legend that counts, and the built-in encoding that a class list declares instead."""
    # A dataset.yaml that names the classes or the encoding says all, whatever lies beside it.
    if not place.legend and "encoding" not in given.keys and ("classes" in given.options or not given.classes):
        listed, files = find_class_list([place.root, *(place.root / part.folder for part in place.labels[:3])])
        if declared := legend.cityscapes_encoding(listed):
            return place, declared
        if len(legend.classes_of(listed)) > 1 and (not given.classes or legend.names_overlap(listed, given.classes)):
            findings.notes.append(f"The classes come from {files[0]}.")
            place = replace(place, legend=listed, files=[*place.files, *files], is_legend_loose=True)
    own, voids = legend.classes_of(place.legend), {entry.name for entry in place.legend if entry.name.startswith("unl")}
    if place.legend and len(own) < 2:
        raise DpclError(f"The {place.format} export in {place.root} names no class. Label something, and export again.")
    if place.legend and given.classes and not legend.names_overlap(place.legend, given.classes):
        if place.draw:
            cause = f"{given.origin('classes')} has none of the classes that the annotations name."
            raise Refusal(cause, "Choose among these", classes=",".join(own[:255]))
        return replace(place, legend=()), None
    if given.classes and (others := [name for name in own if name not in given.classes and name != BACKGROUND]):
        fate = "join the background" if BACKGROUND in given.classes else "are ignored"
        findings.notes.append(f"{len(others)} of the export's classes {fate}: {', '.join(others[:24])}.")
    class_of = legend.class_finder(place.legend, given.classes or own)
    for name in (name for name in voids if is_void(name) and class_of(name) == IGNORE):
        findings.notes.append(
            f"What is '{name}' is ignored. To learn it as a class: --classes '{','.join([*own[:24], name])}'"
        )
    return place, None


def _pairs(place: Export, request: Request, wanted: str | None, findings: Findings) -> tuple[list[Pair], str | None]:
    if place.pairs is not None:
        for file, reason in place.skipped.items():
            findings.skip(file, reason)
        if not place.pairs:
            found = findings.first_skips() if findings.skipped else " ".join(place.notes)
            raise DpclError(
                f"The {place.format} export in {place.root} has no labelled image ({found}). Unpack all of it."
            )
        return sorted(place.pairs, key=lambda pair: pair.image.split("/")), None
    try:
        return find_pairs(place, LAYOUTS[request.kind], wanted, findings)
    except Unpaired as fault:
        if request.kind != "folder":
            raise
        is_one_set = place.images == place.labels
        files = [path for part in place.images for path in part.paths(place.root)] if is_one_set else None
        if is_one_set and (guess := guess_layout(place.root, files)) and not guess.other_labels:
            findings.notes.append(f"The images are {guess.images}, and the labels {guess.labels}, by what they hold.")
            parts = {side: match(place.root, getattr(guess, side)) for side in ("images", "labels")}
            return find_pairs(
                replace(place, images=parts["images"], labels=parts["labels"]), LAYOUTS["folder"], wanted, findings
            )
        if guess := guess_layout(place.root):
            refusal = guess.refusal(str(fault))
            refusal.changes["path"] = place.root
            raise refusal from None
        raise


def _is_v2(place: Export) -> bool:
    return bool(place.labels) and "v2.0" in place.labels[0].folder.lower()


def _possible_encodings(
    place: Export, description: Description, declared: str | None, usual: str | None
) -> list[Encoding]:
    wanted, classes = description.encoding, description.classes
    if isinstance(wanted, Encoding):
        return [wanted]
    if place.legend and not place.draw and wanted in (None, "colors"):
        return legend.encodings_of(place.legend, classes)
    if wanted:  # other tools' palettes extend that of Cityscapes
        names = [wanted, *(each.name for each in FORMAT_ENCODINGS if each.colors and wanted == "colors")]
    elif classes != CITYSCAPES_CLASSES or place.draw:
        names = ["train-ids"]
    else:
        names = [declared, "colors"] if declared else [usual or "train-ids", "train-ids", "label-ids", "colors"]
    return [_named_encoding(name, place, classes) for name in dict.fromkeys(names)]


def _named_encoding(name: str, place: Export, classes: Sequence[str]) -> Encoding:
    if name == "train-ids":
        return train_ids(len(classes))
    encoding = mapillary_encoding(place.root, _is_v2(place)) if name == "mapillary-ids" else _TABLES[name]
    encoding = encoding.for_classes(classes)
    if {*encoding.values.values(), *encoding.colors.values()} == {IGNORE}:
        cause = f"The encoding {name} stands for the Cityscapes classes, and `classes` has none of them."
        raise Refusal(cause, "Have it told from the files", encoding="detect")
    return encoding
