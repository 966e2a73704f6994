"""Copies, variants and neighbours in a video: held out together, and reported if they lie in two splits."""

import json
from dataclasses import replace
from pathlib import Path

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.related.families import Family, find_families
from dpcl_cli.data.related.leaks import describe_leaks, find_leaks
from dpcl_cli.data.related.thumbnails import Sketch
from dpcl_cli.data.steps.decide.facts import Decision
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.pair.splits import hold_out
from dpcl_cli.data.steps.read.scans import Scans
from dpcl_cli.runs.files import read_json


def with_final_splits(decision: Decision, val_share: float | None, findings: Findings) -> Decision:
    """The decision with its families of related frames, which a training also uses to hold out frames."""
    scans = decision.scans
    if val_share is None and {pair.split for pair in scans.pairs} >= {"train", "val"}:
        return decision

    def split(families: dict[str, Family]) -> list[Pair]:
        return scans.pairs if val_share is None else hold_out(scans.pairs, val_share, families)

    sketches, earlier = [scan.sketch for _, scan in scans], _earlier_frames(scans.file.parent)
    # Versions were trained on the earlier split, so the same images keep it, even if it parts relatives.
    families = {new.name: Family(*family) for new, (_, _, family) in zip(sketches, earlier, strict=False) if family}
    as_before = [(sketch.sha256, pair.split) for sketch, pair in zip(sketches, split(families), strict=True)]
    if as_before != [(sha256, name) for sha256, name, _ in earlier]:
        pooled = [sketch for sketch, pair in zip(sketches, scans.pairs, strict=True) if pair.split != "test"]
        families = find_families(pooled)
    if families and val_share is not None and 0 < val_share < 1:
        findings.notes.append(
            f"{len(families):,} images are copies, augmented variants or neighbours in a video. "
            "Related images stay in the same split, so the validation split may not match --val-share exactly."
        )
    return replace(decision, scans=scans.of(split(families)), families=families)


def _earlier_frames(folder: Path) -> list[tuple[str, str, list[int] | None]]:
    """The image's hash, the split and the family of each frame that was prepared under this name before."""
    try:
        with (folder / read_json(folder / "dataset.json")["index"]).open("rb") as index:
            return [(each["image"]["sha256"], each["split"], each.get("family")) for each in map(json.loads, index)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def note_leaks(scans: Scans, val_share: float | None, findings: Findings) -> None:
    def sketches(split: str) -> list[Sketch]:
        return [scan.sketch for pair, scan in scans if pair.split == split]

    if not any(pair.split == "train" for pair in scans.pairs):
        return
    for split in ("val", "test"):
        if (scored := sketches(split)) and (leaks := find_leaks(scored, sketches("train"), is_one_dataset=True)):
            findings.leaks += [leak._asdict() for leak in leaks]
            cure = "Move them to the train split"
            if split == "val" and val_share is not None:  # the split is an earlier one, or cuts the only video
                cure = (
                    "To get a new split, prepare the dataset under a new name (--as). "
                    "If all frames come from one video, add frames from another video"
                )
            findings.notes.append(
                f"Warning: the score on the {split} split will be inflated: {describe_leaks(leaks, len(scored))}. "
                f"They are listed in {scans.file.with_name('skipped.json')}. {cure}."
            )
