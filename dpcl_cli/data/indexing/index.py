"""Checks every frame of an inventory and writes the dataset's folder in the run."""

import hashlib
import json
import os
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dpcl_cli.data.annotations.interface import NO_LABEL, Pair
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE, Palette
from dpcl_cli.data.discovery.inventory import Inventory
from dpcl_cli.data.discovery.legend import colors_of
from dpcl_cli.data.discovery.splits import SPLITS, hold_out
from dpcl_cli.data.encodings import Encoding, is_in_red
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.files.pictures import write_picture
from dpcl_cli.data.indexing.detection import choose_encoding
from dpcl_cli.data.indexing.drawing import draw_labels, remove_unused
from dpcl_cli.data.indexing.evidence import has_color
from dpcl_cli.data.indexing.journal import Journal, nothing_usable, open_journal
from dpcl_cli.data.indexing.preview import draw_preview
from dpcl_cli.data.indexing.remarks import remark_on_images
from dpcl_cli.data.indexing.scan import Reading, reading_of
from dpcl_cli.data.prepared.changes import ANNOTATION_SUFFIXES, count_files
from dpcl_cli.data.prepared.stamps import current_stamp
from dpcl_cli.runs.files import PARTIAL_SUFFIX, atomic_file, hash_file, hash_json, read_json, write_json
from dpcl_cli.runs.run import Run


def write_dataset(
    run: Run, name: str, kind: str, inventory: Inventory, options: list[str], workers: int
) -> dict[str, Any]:
    """Returns the summary. `options` are the flags that would prepare the same dataset again."""
    folder, place = run.dataset_folder(name), inventory.place
    root, description, findings = place.root, inventory.description, inventory.findings
    with open_journal(folder / "journal.jsonl") as journal:
        pairs = draw_labels(inventory, folder, workers) if place.draw else inventory.splits.pairs
        reading = Reading() if place.draw else reading_of(root, pairs, description.snap)
        if not (pairs := journal.scan(name, root, pairs, reading, workers, findings)):
            raise nothing_usable(root, findings)
        if reading.from_alpha:
            findings.notes.append("The labels have one colour throughout, so they are read from their alpha channel.")
        encoding = choose_encoding(lambda: map(journal.__getitem__, pairs), inventory)
        pairs, class_pixels, colors = _keep_scored(pairs, journal, encoding, inventory)
        depth = remark_on_images(map(journal.__getitem__, pairs), findings)
        if inventory.splits.val_share is not None:
            pairs = hold_out(pairs, inventory.splits.val_share)
        content_hash = _content_hash(pairs, journal, encoding, inventory, depth, reading)
        image_folders = list(dict.fromkeys(part.folder for part in place.images))
        counts, previous = Counter(pair.split for pair in pairs), _previous_summary(folder)
        summary = {
            "name": name,
            "kind": kind,
            "format": place.format,
            "root": root.relative_to(run.path.resolve()).as_posix() if kind == "demo" else str(root),
            "hash": content_hash,
            "prepared": previous.get("prepared", datetime.now(UTC).isoformat(timespec="microseconds")),
            "classes": list(description.classes),
            "colors": colors,
            "scored": list(description.score),
            "stuff": list(description.stuff),
            "eval_height": description.eval_height,
            "splits": {split: counts[split] for split in SPLITS if counts[split]},
            "class_pixels": class_pixels,
            "encoding": encoding.to_json(),
            "depth": depth,
            "from_alpha": reading.from_alpha,
            "drawn": bool(place.draw),
            "index": f"frames-{content_hash[:12]}.jsonl",
            "options": options,
            "description_hash": description.hash if kind in ("folder", "demo") else None,
            "given": inventory.request.keys,
            "usual_classes": inventory.usual_classes,
            "image_folders": image_folders,
            "image_count": count_files(root, image_folders),
            **_other_inputs(pairs, inventory),
            "departures": inventory.departures,
        }
        if previous.get("hash", content_hash) != content_hash:
            findings.notes.append(
                f"This differs from the {name} prepared before, so what used that one is out of date."
            )
        preview = draw_preview(root, pairs, journal, encoding, Palette(description.classes, colors), depth)
        # The summary names its index, and other content has another index. Replacing the summary switches over.
        _write_index(folder / summary["index"], pairs, journal, encoding, inventory)
        write_picture(folder / "preview.png", preview)
        write_json(folder / "skipped.json", vars(findings))
        write_json(folder / "dataset.json", summary)
    for old in (*folder.glob("frames-*.jsonl"), *folder.glob(f".*{PARTIAL_SUFFIX}")):
        if old.name != summary["index"]:
            old.unlink()
    remove_unused(folder, pairs)
    return summary


def _other_inputs(kept: list[Pair], inventory: Inventory) -> dict[str, Any]:
    """What is not in the index, yet would give another index if it changed."""
    place, splits, used = inventory.place, inventory.splits, {pair.image for pair in kept}
    skipped = {
        name for pair in splits.pairs if pair.image not in used for name in (pair.image, pair.label, *pair.origins)
    }
    skipped |= {name for name in place.skipped if name.lower().endswith(".json")}
    # A new label matters only if an image is waiting for one.
    is_waiting = place.draw or any(skip["reason"] == NO_LABEL for skip in inventory.findings.skipped)
    suffixes = ANNOTATION_SUFFIXES if place.draw else IMAGE_SUFFIXES
    return {
        "export_files": [
            current_stamp(place.root, os.path.relpath(file, place.root))._asdict() for file in place.files
        ],
        "split_files": {str(file): hash_file(file) for file in splits.files},
        "split_search": [str(folder) for folder in splits.search],
        "skipped_files": [current_stamp(place.root, name)._asdict() for name in sorted(skipped)],
        "label_counts": {
            part.folder: count_files(place.root, [part.folder], suffixes) for part in place.labels if is_waiting
        },
    }


def _keep_scored(
    pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory
) -> tuple[list[Pair], dict[str, int], dict[str, list[int]]]:
    """The pairs that have a pixel of some class, the pixels of each class over them, and the classes' own colours."""
    findings, classes, is_drawn = inventory.findings, inventory.description.classes, inventory.place.draw
    kept = []
    symbols: Counter[Symbol] = Counter()
    for pair in pairs:
        scan, shown = journal[pair], pair.image if is_drawn else pair.label
        if scan.class_pixels(encoding):
            kept.append(pair)
            symbols.update(dict(scan.symbols))
            findings.resized += [shown] * scan.resized
        else:
            findings.skip(shown, "the label has no scored pixel")
    totals = dict.fromkeys(classes, 0)
    painted: dict[str, Any] = {}
    for symbol, count in symbols.most_common():
        if (index := encoding.class_of(symbol)) != IGNORE:
            totals[classes[index]] += count
            painted.setdefault(classes[index], symbol)
    if classes != CITYSCAPES_CLASSES and (absent := [name for name in classes if not totals[name]]):
        cure = "" if inventory.place.legend else " If some should, map their value under `encoding`."
        findings.notes.append(f"No pixel has the class {', '.join(absent)}.{cure}")
    return kept, totals, _own_colors(painted, inventory)


def _own_colors(painted: dict[str, Symbol], inventory: Inventory) -> dict[str, list[int]]:
    """The legend's, else those of the labels. The Cityscapes classes have theirs, and greys are only numbers."""
    classes, colors = inventory.description.classes, {}
    if classes != CITYSCAPES_CLASSES and has_color(painted.values()) and not is_in_red(painted.values()):
        colors = {name: color for name, (_, color) in painted.items() if color is not None}
    colors |= colors_of(inventory.place.legend, classes)
    is_distinct = len(set(colors.values())) == len(colors)
    return {name: list(color.to_bytes(3)) for name, color in colors.items() if is_distinct}


def _content_hash(
    pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory, depth: Depth, reading: Reading
) -> str:
    """Covers all that training sees, and neither the files' names nor their place."""
    frames, description = hashlib.sha256(), inventory.description
    for pair in pairs:
        scan = journal[pair]
        label = Path(pair.label).stem if inventory.place.draw else scan.label.sha256  # whatever zlib makes of it
        frames.update(json.dumps([pair.split, pair.group, scan.image.sha256, label]).encode())
    unusual = ["stretch"] * (depth == "stretch") + ["alpha"] * reading.from_alpha
    return hash_json([frames.hexdigest(), encoding.to_json(), description.classes, description.stuff, *unusual])


def _previous_summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(read_json(folder / "dataset.json"))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _write_index(path: Path, pairs: list[Pair], journal: Journal, encoding: Encoding, inventory: Inventory) -> None:
    place = inventory.place
    with atomic_file(path) as file:
        for pair in pairs:
            scan = journal[pair]
            record: dict[str, Any] = {
                "split": pair.split,
                "group": pair.group,
                "image": scan.image._asdict(),
                "label": scan.label._asdict(),
                "height": scan.height,
                "width": scan.width,
                "orientation": scan.orientation,
                "centroids": scan.centroids(encoding),
            }
            if place.draw:  # the run may move
                record["label"] = scan.label._replace(path="/".join(Path(pair.label).parts[-3:]))._asdict()
            if pair.origins:
                record["origins"] = [current_stamp(place.root, name)._asdict() for name in pair.origins]
            file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
