"""All that names and small files tell about a dataset, found before any image is decoded."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.description import Description, parse_encoding, read_description
from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.discovery.layouts import LAYOUTS, Place, doubts, locate
from dpcl_cli.data.discovery.mapillary import mapillary_encoding
from dpcl_cli.data.discovery.pairs import Pair, find_pairs
from dpcl_cli.data.discovery.splits import (
    DEFAULT_VAL_SHARE,
    PAPER_SPLITS,
    drop_unsplit,
    note_unknown_folders,
    split_by_files,
)
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, SYNTHIA_IDS, Encoding, train_ids
from dpcl_cli.data.files.split_files import find_split_files
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import parse_yaml


@dataclass(frozen=True)
class Inventory:
    place: Place
    description: Description
    pairs: list[Pair]
    encodings: list[Encoding]  # those that the labels may be in
    declared_encoding: str | None  # by the labels' file names
    usual_encoding: str | None  # in this kind of dataset
    val_share: float | None  # still to be held out, once the usable frames are known
    split_files: Sequence[Path]
    split_search: Sequence[Path]  # the folders in which split files count without being named
    departures: list[str]  # from the paper's use of a benchmark dataset
    findings: Findings


def take_inventory(
    kind: str, path: Path, encoding: str | None, split_files: Sequence[Path], val_share: float | None
) -> Inventory:
    layout, place, findings = LAYOUTS[kind], locate(kind, path), Findings()
    findings.notes += doubts(kind, path, place)
    description = read_description(place.root) if kind == "folder" else Description()
    wanted = description.encoding
    if encoding is not None:
        wanted = parse_encoding(parse_yaml(encoding, "--encoding"), description.classes, "--encoding")
    pairs, declared = find_pairs(place, layout, wanted if isinstance(wanted, str) else None, findings)

    has_folders = any(pair.split for pair in pairs)
    split_search = []
    if not split_files and not has_folders and val_share is None:
        split_files = find_split_files(kind, (place.root, path))
        is_inside = all(file.is_relative_to(place.root) for file in split_files)
        split_search = [place.root] if is_inside else [place.root, path]
    if split_files:
        pairs = split_by_files(pairs, split_files, findings)
    elif has_folders:
        pairs = drop_unsplit(pairs, "split folder", findings)
    elif kind in PAPER_SPLITS:
        val_share = DEFAULT_VAL_SHARE if val_share is None else val_share
        findings.notes.append(
            f"This is not the paper's split: {val_share:.0%} of the frames are held out for validation. For the "
            f"paper's, put {PAPER_SPLITS[kind]} in {place.root} or name it with --split-file, and prepare again."
        )
    else:
        note_unknown_folders(pairs, findings)
        pairs = [pair._replace(split="val" if val_share is None else None) for pair in pairs]
    if only_test := all(pair.split == "test" for pair in pairs):
        use = "val" if val_share is None else "train and val"
        findings.notes.append(f"There is only a test split, so it serves as {use}.")
        pairs = [pair._replace(split="val" if val_share is None else None) for pair in pairs]
    if val_share is not None and any(pair.split == "val" for pair in pairs):
        raise DpclError(f"{place.root} has a val split already, from its folders or lists. Leave out --val-share.")

    if isinstance(wanted, Encoding):
        encodings = [wanted]
    else:
        names = [wanted] if wanted else _possible_encodings(declared, layout.usual_encoding, description.classes)
        encodings = [_named_encoding(name, place, description.classes) for name in names]
    departs = {
        "a held-out split": val_share is not None,
        "a split from lists": bool(split_files) and kind not in PAPER_SPLITS,
        "the test split": only_test,
        "v2.0 labels": kind == "mapillary" and _is_v2(place),
        "a custom label map": isinstance(wanted, Encoding),
    }
    return Inventory(
        place=place,
        description=description,
        pairs=pairs,
        encodings=encodings,
        declared_encoding=declared,
        usual_encoding=declared or layout.usual_encoding,
        val_share=val_share,
        split_files=split_files,
        split_search=split_search,
        departures=[phrase for phrase, holds in departs.items() if holds and kind != "folder"],
        findings=findings,
    )


def _is_v2(place: Place) -> bool:
    return "v2.0" in place.labels[0].lower()


def _possible_encodings(declared: str | None, usual: str | None, classes: Sequence[str]) -> list[str]:
    if classes != CITYSCAPES_CLASSES:
        return ["train-ids"]
    if declared:
        return [declared, "colors"]
    return list(dict.fromkeys(filter(None, (usual, "train-ids", "label-ids", "colors"))))


def _named_encoding(name: str, place: Place, classes: Sequence[str]) -> Encoding:
    if name == "train-ids":
        return train_ids(len(classes))
    if name == "mapillary-ids":
        encoding = mapillary_encoding(place.root, is_v2=_is_v2(place))
    else:
        encoding = {each.name: each for each in (LABEL_IDS, COLORS, SYNTHIA_IDS)}[name]
    encoding = encoding.for_classes(classes)
    if {*encoding.values.values(), *encoding.colors.values()} == {IGNORE}:
        raise DpclError(
            f"The encoding {name} stands for the Cityscapes classes, and `classes` has none of them. "
            f'Write a map in dataset.yaml, such as encoding: {{"#ff0000": {classes[0]}, 2: {classes[1]}}}.'
        )
    return encoding
