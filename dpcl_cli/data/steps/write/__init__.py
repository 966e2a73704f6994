"""Step 5: the dataset's folder in the run, with its summary, index and preview."""

from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.annotations.interface import NO_LABEL, Export, Pair
from dpcl_cli.data.classes import Palette, spelling_of
from dpcl_cli.data.command import Command
from dpcl_cli.data.drafts.returning import find_uncorrected
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES
from dpcl_cli.data.files.images import read_file
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.files.pictures import write_picture
from dpcl_cli.data.prepared.changes import ANNOTATION_SUFFIXES, count_files
from dpcl_cli.data.prepared.stamps import current_stamp
from dpcl_cli.data.steps.decide.facts import Decision
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.mapillary import is_v2
from dpcl_cli.data.steps.pair import Pairing
from dpcl_cli.data.steps.pair.splits import PAPER_SPLITS, SPLITS, Splits
from dpcl_cli.data.steps.read.drawing import remove_unused
from dpcl_cli.data.steps.write.index import hash_content, write_index
from dpcl_cli.data.steps.write.preview import draw_preview, own_colors
from dpcl_cli.errors import first_few
from dpcl_cli.runs.files import PARTIAL_SUFFIX, hash_file, read_json, write_json
from dpcl_cli.system import relative_path, when_not_busy


def write(
    command: Command, export: Export, pairing: Pairing, decision: Decision, folder: Path, findings: Findings
) -> dict[str, Any]:
    """Returns the summary. `command` is the one that would prepare the same dataset again."""
    root, description, kept = export.root, export.description, decision.scans.pairs
    content_hash, colors = hash_content(decision, description), own_colors(decision, export)
    counts, previous = Counter(pair.split for pair in kept), _previous_summary(folder)
    summary: dict[str, Any] = {
        "name": folder.name,
        "kind": command.kind,
        "format": export.format,
        "root": root.relative_to(command.run.resolve()).as_posix() if command.kind == "demo" else str(root),
        "hash": content_hash,
        "prepared": previous.get("prepared", datetime.now(UTC).isoformat(timespec="microseconds")),
        "classes": list(description.classes),
        "label_classes": list(description.label_classes),
        "rename": description.rename,
        "colors": colors,
        "spellings": _spellings(export),
        "scored": list(description.score),
        "stuff": list(description.stuff),
        "eval_height": description.eval_height,
        "splits": {split: counts[split] for split in SPLITS if counts[split]},
        "class_pixels": decision.class_pixels(description.classes),
        "encoding": decision.encoding.to_json(),
        "depth": decision.depth,
        "bands": description.bands,
        "from_alpha": decision.scans.decoding.from_alpha,
        "drawn": bool(export.draw),
        "index": f"frames-{content_hash[:12]}.jsonl",
        "options": command.flags,
        **_other_inputs(export, pairing, kept, findings),
        "departures": _departures(export, pairing.splits),
    }
    if DraftRecord.read(root):
        summary["has_drafts"] = True
    if uncorrected := _uncorrected_drafts(export, decision):
        summary["uncorrected"] = uncorrected
        findings.notes.append(
            f"{len(uncorrected)} of {len(kept)} images are drafts that nobody corrected: {first_few(uncorrected, 4)}."
        )
    if previous.get("hash", content_hash) != content_hash:
        findings.notes.append(
            f"{folder.name} has changed since it was last prepared. Existing models are kept, but do not reflect this."
        )
    preview = draw_preview(root, decision, Palette(description.classes, colors))
    # The summary names its index, and other content has another index. Replacing the summary switches over.
    write_index(folder / summary["index"], decision, root)
    write_picture(folder / "preview.png", preview)
    write_json(folder / "skipped.json", vars(findings))
    write_json(folder / "dataset.json", summary)
    for old in (decision.scans.file, *folder.glob("frames-*.jsonl"), *folder.glob(f".*{PARTIAL_SUFFIX}")):
        if old.name != summary["index"]:
            when_not_busy(old.unlink)
    remove_unused(folder, kept)
    return summary


def _spellings(export: Export) -> dict[str, str]:
    """The export's own, else those of the options. Of several, the first counts."""
    classes = export.description.classes
    names = [*(entry.name for entry in export.legend), *export.declared_names, *classes]
    written = {str(name): spelling_of(name) for name in reversed(names)}
    return {name: spelling for name, spelling in written.items() if name in classes and spelling != name}


def _uncorrected_drafts(export: Export, decision: Decision) -> list[str]:
    def read_label(pair: Pair) -> np.ndarray:
        path = export.root / pair.label
        return decode_label(read_file(path), path).translate(decision.encoding.class_of)

    return find_uncorrected(export, decision.scans.pairs, read_label)


def _other_inputs(export: Export, pairing: Pairing, kept: list[Pair], findings: Findings) -> dict[str, Any]:
    """Files outside the index whose change would alter it. `prepared/changes.py` watches it."""
    root, description, used = export.root, export.description, {pair.image for pair in kept}
    image_folders = list(dict.fromkeys(part.folder for part in export.images))
    unused = (pair for pair in pairing.pairs if pair.image not in used)
    skipped = {name for pair in unused for name in (pair.image, pair.label, *pair.origins)}
    skipped |= {name for name in export.skipped if name.lower().endswith(".json")}
    return {
        "description_hash": description.hash if export.kind == "folder" else None,
        "given": description.options,
        "usual_classes": description.usual_classes,
        "image_folders": image_folders,
        "image_count": count_files(root, image_folders),
        "export_files": [current_stamp(root, relative_path(file, root))._asdict() for file in export.files],
        "split_files": {str(file): hash_file(file) for file in pairing.splits.files},
        "split_search": [str(folder) for folder in pairing.splits.search],
        "skipped_files": [current_stamp(root, name)._asdict() for name in sorted(skipped)],
        "label_counts": _label_counts(export, findings),
    }


def _label_counts(export: Export, findings: Findings) -> dict[str, int]:
    """A new mask matters only if an image is waiting for one. A new file of shapes may be for any image."""
    if export.draw:
        suffixes: tuple[str, ...] = ANNOTATION_SUFFIXES
    elif any(skip["reason"] == NO_LABEL for skip in findings.skipped):
        suffixes = IMAGE_SUFFIXES
    else:
        return {}
    return {part.folder: count_files(export.root, [part.folder], suffixes) for part in export.labels}


def _departures(export: Export, splits: Splits) -> list[str]:
    """The ways in which this benchmark dataset differs from the one that the paper used."""
    departures = {
        "a held-out split": splits.val_share is not None,
        "a split from lists": bool(splits.files) and export.kind not in PAPER_SPLITS,
        "the test split": splits.only_test,
        "v2.0 labels": export.kind == "mapillary" and is_v2(export),
        "a custom label map": isinstance(export.description.encoding, Encoding),
        "renamed classes": bool(export.description.rename),
        "no empty frames": export.description.skip_empty,
        "snapped labels": export.description.snap,
    }
    return [phrase for phrase, holds in departures.items() if holds and export.kind != "folder"]


def _previous_summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(read_json(folder / "dataset.json"))
    except (FileNotFoundError, ValueError, TypeError):
        return {}
