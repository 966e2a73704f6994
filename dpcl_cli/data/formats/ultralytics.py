"""Ultralytics' semantic masks: a `data.yaml` with `names`, and optionally `masks_dir` and `label_mapping`."""

from pathlib import Path

from dpcl_cli.data.annotations.data_yaml import DataYaml, label_stem
from dpcl_cli.data.annotations.interface import NO_LABEL, Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import SPLIT, match, parts_of
from dpcl_cli.data.classes import NO_CLASS
from dpcl_cli.data.description import Description
from dpcl_cli.errors import DpclError

SUFFIXES = (".png", ".PNG", ".bmp", ".tif", ".tiff")


def find(root: Path, description: Description) -> Export | None:
    if (data := DataYaml.find(root)) is None:
        return None
    folder = str(data.keys.get("masks_dir") or "masks").strip()
    if not data.keys.get("masks_dir") and not match(root, folder, f"{SPLIT}/{folder}"):
        return None
    splits, lists, notes = data.images()
    pairs, skipped = [], {}
    for image, split in splits.items():
        masks = (label_stem(image, folder) + suffix for suffix in SUFFIXES)
        if mask := next((mask for mask in masks if mask != image and (root / mask).is_file()), None):
            pairs.append(Pair(image, mask, split))
        else:
            skipped[image] = NO_LABEL
    images, labels = parts_of(splits), parts_of(pair.label for pair in pairs)
    files = [data.path, *lists]
    return Export("Ultralytics", root, images, labels, _legend(data), files, pairs=pairs, skipped=skipped, notes=notes)


def _legend(data: DataYaml) -> list[Entry]:
    names, mapping = data.names, data.keys.get("label_mapping") or {}
    try:
        targets = {int(value): -1 if to in (None, "ignore_label") else int(to) for value, to in mapping.items()}
    except (ValueError, TypeError, AttributeError):
        raise DpclError(f"{data.path}: `label_mapping` must map numbers to numbers or to ignore_label.") from None
    targets = {index: index for index in names} | targets  # a value that is not mapped stays as it is
    in_order = [Entry(name) for name in names.values()]
    return in_order + [Entry(names.get(to, NO_CLASS), value) for value, to in targets.items()]


FORMAT = Format(Evidence.MASK_EXPORT, find)
