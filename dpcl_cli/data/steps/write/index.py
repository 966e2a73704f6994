"""The index, with a line for each frame, and the hash of what it lists."""

import hashlib
import json
from pathlib import Path
from typing import Any

from dpcl_cli.data.description import Description
from dpcl_cli.data.prepared.stamps import current_stamp
from dpcl_cli.data.steps.decide.facts import Decision
from dpcl_cli.runs.files import atomic_file, hash_json


def hash_content(decision: Decision, description: Description) -> str:
    """Covers all that training sees, and neither the files' names nor their place."""
    frames = hashlib.sha256()
    for pair, scan in decision.scans:
        label = pair.pixel_hash or scan.label.sha256
        frames.update(json.dumps([pair.split, pair.group, scan.image.sha256, label]).encode())
    content = [frames.hexdigest(), decision.encoding.to_json(), description.classes, description.stuff]
    if decision.depth == "stretch":
        content.append("stretch")
    if decision.scans.decoding.from_alpha:
        content.append("alpha")
    if description.bands:
        content.append(f"bands {description.bands}")
    if any(scan.has_gaps for _, scan in decision.scans):
        content.append("no data")
    # The same masks may lie on the same photos in another way.
    ways = {pair.exif for pair in decision.scans.pairs if pair.exif and not pair.pixel_hash}
    content += sorted(ways if description.exif else ways & {"stretched"})
    return hash_json(content)


def write_index(path: Path, decision: Decision, root: Path) -> None:
    own_folder = f"{path.parent.absolute().as_posix()}/"  # drawn labels lie in it, and move with the run
    with atomic_file(path) as file:
        for pair, scan in decision.scans:
            record: dict[str, Any] = {
                "split": pair.split,
                "group": pair.group,
                "image": scan.image._asdict(),
                "label": scan.label._replace(path=pair.label.removeprefix(own_folder))._asdict(),
                "height": scan.height,
                "width": scan.width,
                "orientation": scan.orientation,
                "centroids": scan.centroids(decision.encoding),
                "thumbnail": scan.thumbnail,
            }
            if family := decision.families.get(pair.image):
                record["family"] = family
            if scan.has_gaps:
                record["has_gaps"] = True
            if pair.origins:
                record["origins"] = [current_stamp(root, name)._asdict() for name in pair.origins]
            file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
