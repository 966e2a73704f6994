"""Copies, variants and neighbours in a video: held out together, and told of where they lie in two splits."""

import json
from dataclasses import replace
from pathlib import Path

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.related.families import Family, find_families
from dpcl_cli.data.related.leaks import describe_leaks
from dpcl_cli.data.steps.decide.facts import Decision, Facts, Verdict
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.pair.splits import hold_out
from dpcl_cli.runs.files import read_json


def with_final_splits(decision: Decision, val_share: float | None, findings: Findings) -> Decision:
    """With its families, which also serve a training that holds out a share of its own."""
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
            f"{len(families):,} frames are copies, augmented variants or neighbours in a video. "
            "They are held out in groups, so the share may differ from the one that you gave."
        )
    return replace(decision, scans=scans.of(split(families)), families=families)


def _earlier_frames(folder: Path) -> list[tuple[str, str, list[int] | None]]:
    """The image's hash, the split and the family of each frame that was prepared under this name before."""
    try:
        with (folder / read_json(folder / "dataset.json")["index"]).open("rb") as index:
            return [(each["image"]["sha256"], each["split"], each.get("family")) for each in map(json.loads, index)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def leaks_into_val(facts: Facts, decision: Decision) -> Verdict:
    return _leaks_into("val", decision)


def leaks_into_test(facts: Facts, decision: Decision) -> Verdict:
    return _leaks_into("test", decision)


def _leaks_into(split: str, decision: Decision) -> Verdict:
    scans = decision.scans
    sides = [[pair for pair in scans.pairs if pair.split == name] for name in (split, "train")]
    if not all(sides):
        return None
    scored, trained = ([scan.sketch for _, scan in scans.of(side)] for side in sides)
    if leaks := describe_leaks(scored, trained, is_one_dataset=True):
        return (
            f"Warning: the score on the {split} split will be inflated: {leaks}. Remove these from one split, "
            "or prepare all frames as one split under a new name, with --val-share."
        )
    return None
