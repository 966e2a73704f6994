"""Step 2: each image with its label and its split, before any frame is decoded."""

from dataclasses import dataclass, replace

from dpcl_cli.data.annotations.interface import Export, Pair
from dpcl_cli.data.annotations.patterns import match
from dpcl_cli.data.command import Command
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.pair.guess import guess_layout
from dpcl_cli.data.steps.pair.names import Unpaired, pair_by_name
from dpcl_cli.data.steps.pair.splits import Splits, find_splits
from dpcl_cli.data.steps.possible_encodings import possible_encodings
from dpcl_cli.errors import DpclError


@dataclass(frozen=True)
class Pairing:
    pairs: list[Pair]
    splits: Splits
    encodings: list[Encoding]  # those that the labels may be in
    declared_encoding: str | None  # by the labels' file names, or by a class list


def pair(command: Command, export: Export, findings: Findings) -> Pairing:
    if export.pairs is None:
        pairs, declared = _by_name(_with_sides_apart(export, findings), findings)
    else:
        pairs, declared = _as_listed(export, findings), None
    pairs, splits = find_splits(pairs, command, export, findings)
    declared = declared or export.declared_encoding
    return Pairing(pairs, splits, possible_encodings(export, declared), declared)


def _as_listed(export: Export, findings: Findings) -> list[Pair]:
    for file, reason in export.skipped.items():
        findings.skip(file, reason)
    if not export.pairs:
        found = findings.first_skips() if findings.skipped else " ".join(export.notes)
        raise DpclError(
            f"The {export.format} export in {export.root} has no labelled image ({found}). "
            "Unpack all of it, or export it again with its images."
        )
    return sorted(export.pairs, key=lambda pair: pair.image.split("/"))


def _with_sides_apart(export: Export, findings: Findings) -> Export:
    """Images and labels that share one folder and one pattern are told apart by what they hold."""
    if export.kind != "folder" or export.images != export.labels:
        return export
    guess = guess_layout(export.root, [path for part in export.images for path in part.paths(export.root)])
    if guess is None or guess.other_labels:
        return export
    findings.notes.append(f"Judging by their content, the images are {guess.images}, and the labels {guess.labels}.")
    return replace(export, images=match(export.root, guess.images), labels=match(export.root, guess.labels))


def _by_name(export: Export, findings: Findings) -> tuple[list[Pair], str | None]:
    try:
        return pair_by_name(export, findings)
    except Unpaired as fault:
        if export.kind == "folder" and (guess := guess_layout(export.root)):
            raise guess.refusal(str(fault), export.root) from None
        raise
