"""Checks every frame of an inventory and writes the dataset's folder in the run."""

import hashlib
import json
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.data.discovery.inventory import Inventory
from dpcl_cli.data.discovery.pairs import NO_LABEL, Pair
from dpcl_cli.data.discovery.splits import SPLITS, hold_out
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.images import decode_image, orient, read_file, resize_image, resize_label
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.files.pictures import blend, colorize, contact_sheet, legend, write_picture
from dpcl_cli.data.indexing.detection import choose_encoding
from dpcl_cli.data.indexing.journal import Journal, open_journal
from dpcl_cli.data.prepared.dataset import count_images
from dpcl_cli.data.prepared.stamps import current_stamp
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import PARTIAL_SUFFIX, atomic_file, hash_file, hash_json, read_json, write_json
from dpcl_cli.runs.run import Run

PREVIEW_FRAMES = 4
PREVIEW_WIDTH = 384


def write_dataset(
    run: Run, name: str, kind: str, inventory: Inventory, options: list[str], workers: int
) -> dict[str, Any]:
    """Returns the summary. `options` are the flags that would prepare the same dataset again."""
    folder, root = run.dataset_folder(name), inventory.place.root
    description, findings = inventory.description, inventory.findings
    with open_journal(folder / "journal.jsonl") as journal:
        if not (pairs := journal.scan(name, root, inventory.pairs, workers, findings)):
            raise DpclError(f"No frame in {root} is usable: {findings.first_skips()}. Mend or replace the files.")
        encoding = choose_encoding((journal[pair] for pair in pairs), inventory)
        pairs, class_pixels = _keep_scored(pairs, journal, encoding, inventory)
        if inventory.val_share is not None:
            pairs = hold_out(pairs, inventory.val_share)
        content_hash = _content_hash(pairs, journal, encoding, inventory)
        counts, previous = Counter(pair.split for pair in pairs), _previous_summary(folder)
        summary = {
            "name": name,
            "kind": kind,
            "root": root.relative_to(run.path.resolve()).as_posix() if kind == "demo" else str(root),
            "hash": content_hash,
            "prepared": previous.get("prepared", datetime.now(UTC).isoformat(timespec="microseconds")),
            "classes": list(description.classes),
            "scored": list(description.score),
            "stuff": list(description.stuff),
            "eval_height": description.eval_height,
            "splits": {split: counts[split] for split in SPLITS if counts[split]},
            "class_pixels": class_pixels,
            "encoding": encoding.to_json(),
            "index": f"frames-{content_hash[:12]}.jsonl",
            "options": options,
            "description_hash": description.hash if kind in ("folder", "demo") else None,
            "image_folders": inventory.place.images,
            "image_count": count_images(root, inventory.place.images),
            **_other_inputs(pairs, inventory),
            "departures": inventory.departures,
        }
        if previous.get("hash", content_hash) != content_hash:
            findings.notes.append(
                f"This differs from the {name} prepared before, so what used that one is out of date."
            )
        preview = _preview(pairs, journal, encoding, inventory)
        # The summary names its index, and other content has another index. Replacing the summary switches over.
        _write_index(folder / summary["index"], pairs, journal, encoding)
        write_picture(folder / "preview.png", preview)
        write_json(folder / "skipped.json", vars(findings))
        write_json(folder / "dataset.json", summary)
    for old in (*folder.glob("frames-*.jsonl"), *folder.glob(f".*{PARTIAL_SUFFIX}")):
        if old.name != summary["index"]:
            old.unlink()
    return summary


def _other_inputs(kept: list[Pair], inventory: Inventory) -> dict[str, Any]:
    """What is not in the index, yet would give another index if it changed."""
    root, labels, used = inventory.place.root, inventory.place.labels, {pair.image for pair in kept}
    skipped = (name for pair in inventory.pairs if pair.image not in used for name in (pair.image, pair.label))
    lacks_labels = any(skip["reason"] == NO_LABEL for skip in inventory.findings.skipped)
    return {
        "split_files": {str(file): hash_file(file) for file in inventory.split_files},
        "split_search": [str(folder) for folder in inventory.split_search],
        "skipped_files": [current_stamp(root, name)._asdict() for name in skipped],
        # A new label matters only if an image is waiting for one.
        "label_counts": {folder: count_images(root, [folder]) for folder in labels if lacks_labels},
    }


def _keep_scored(
    pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory
) -> tuple[list[Pair], dict[str, int]]:
    """The pairs that have a pixel of some class, and the pixels of each class over them."""
    findings, classes = inventory.findings, inventory.description.classes
    kept = []
    totals: Counter[int] = Counter()
    for pair in pairs:
        scan = journal[pair]
        if counts := scan.class_pixels(encoding):
            kept.append(pair)
            totals.update(counts)
            if scan.resized:
                findings.resized.append(pair.label)
        else:
            findings.skip(pair.label, "the label has no scored pixel")
    if not kept:
        values = encoding.spell(symbol for symbol, _ in journal[pairs[0]].symbols)
        raise DpclError(
            f"No label in {inventory.place.root} has a scored pixel under the encoding {encoding.name}: "
            f"{pairs[0].label} holds {values}. Check that these are the right labels, or set --encoding."
        )
    if classes != CITYSCAPES_CLASSES and len(totals) == 1:
        values = encoding.spell(symbol for pair in pairs for symbol, _ in journal[pair].symbols)
        raise DpclError(
            f"Only the class {classes[min(totals)]} has any pixel: the labels in {inventory.place.root} hold {values}. "
            f"Map these in dataset.yaml, as in encoding: {{0: {classes[0]}, 255: {classes[1]}}} for black and white."
        )
    if classes != CITYSCAPES_CLASSES and len(totals) < len(classes):
        absent = ", ".join(name for index, name in enumerate(classes) if index not in totals)
        findings.notes.append(f"No pixel has the class {absent}. If some should, map their value under `encoding`.")
    return kept, {name: totals[index] for index, name in enumerate(classes)}


def _content_hash(pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory) -> str:
    """Covers all that training sees, and neither the files' names nor their place."""
    frames = hashlib.sha256()
    for pair in pairs:
        scan = journal[pair]
        frames.update(json.dumps([pair.split, pair.group, scan.image.sha256, scan.label.sha256]).encode())
    return hash_json(
        [frames.hexdigest(), encoding.to_json(), inventory.description.classes, inventory.description.stuff]
    )


def _previous_summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(read_json(folder / "dataset.json"))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _write_index(path: Path, pairs: list[Pair], journal: Journal, encoding: Encoding) -> None:
    with atomic_file(path) as file:
        for pair in pairs:
            scan = journal[pair]
            record = {
                "split": pair.split,
                "group": pair.group,
                "image": scan.image._asdict(),
                "label": scan.label._asdict(),
                "height": scan.height,
                "width": scan.width,
                "orientation": scan.orientation,
                "centroids": scan.centroids(encoding),
            }
            file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")


def _preview(pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory) -> np.ndarray:
    """Frames from across the dataset, each beside its label as it will be read."""
    classes, rows = inventory.description.classes, []
    present: set[int] = set()
    for pair in pairs[:: max(1, len(pairs) // PREVIEW_FRAMES)][:PREVIEW_FRAMES]:
        scan, image_path, label_path = (
            journal[pair],
            inventory.place.root / pair.image,
            inventory.place.root / pair.label,
        )
        size = (min(max(1, round(scan.height * PREVIEW_WIDTH / scan.width)), 4 * PREVIEW_WIDTH), PREVIEW_WIDTH)
        image = resize_image(orient(decode_image(read_file(image_path), image_path)[0], scan.orientation), size)
        label = resize_label(decode_label(read_file(label_path), label_path).translate(encoding.class_of), size)
        rows.append([image, colorize(label, classes), blend(image, label, classes)])
        present.update(scan.class_pixels(encoding))
    sheet = contact_sheet(rows, ["image", "label", "both"], PREVIEW_WIDTH)
    return np.vstack([sheet, legend(classes, sorted(present), sheet.shape[1])])
