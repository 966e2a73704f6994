"""Drafts on their way back through `prepare`: their classes, and which of them nobody corrected."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from dpcl_cli.data.annotations.draft_record import UNCOVERED, DraftRecord, hash_pixels
from dpcl_cli.data.annotations.interface import Entry, Export, Pair
from dpcl_cli.data.classes import BACKGROUND, IGNORE, NO_CLASS, class_name
from dpcl_cli.data.drafts.folder import STORES
from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.errors import DpclError


def with_draft_classes(export: Export) -> Export:
    """The legend with all classes of the model that wrote the drafts, and with a background only if that had one."""
    record, legend = DraftRecord.read(export.root), list(export.legend)
    lacks_background = any(entry.name == UNCOVERED for entry in legend)
    if record and legend:
        colors = (int.from_bytes(bytes(color)) for color in record.colors)
        own = [Entry(class_name(name), color=color) for name, color in zip(record.classes, colors, strict=True)]
        lacks_background = all(entry.name != BACKGROUND for entry in own)
        listed = {entry.name for entry in legend}
        # The order of a legend of masks may give their values, and its colours do.
        legend = own + legend if export.draw else legend + [Entry(each.name) for each in own if each.name not in listed]
    if lacks_background:
        legend = [each._replace(name=NO_CLASS) if each.name in (BACKGROUND, UNCOVERED) else each for each in legend]
    return replace(export, legend=legend)


def find_uncorrected(export: Export, pairs: Iterable[Pair], read_label: Callable[[Pair], np.ndarray]) -> list[str]:
    """The images whose annotation is as it was written, or still gives the same pixels, as after a mere save."""
    root, classes = export.root, export.description.classes
    if not (record := DraftRecord.read(root)):
        return []
    drafted = {class_name(name): index for index, name in enumerate(record.classes)}
    as_drafted = np.full(256, IGNORE, np.uint8)
    as_drafted[: len(classes)] = [drafted.get(class_name(name), len(drafted)) for name in classes]
    store, untouched = STORES[record.format](record), set()
    with suppress(DpclError):  # the corrections may have come back in another file
        stored = store.stored()
        untouched = {name for name, written in record.drafts.items() if stored(name) == written.annotation}

    def is_uncorrected(pair: Pair) -> bool:
        if not (written := record.drafts.get(plain_name(Path(pair.image).stem))):
            return False
        file = store.file(written.name)
        is_read = [file] == list(export.files) or file in (root / path for path in (pair.label, *pair.origins))
        if is_read and written.name in untouched:  # which holds even if --classes or --rename change the pixels
            return True
        return hash_pixels(cv2.LUT(read_label(pair), as_drafted)) == written.label

    return [pair.image for pair in pairs if is_uncorrected(pair)]
