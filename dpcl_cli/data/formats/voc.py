"""Pascal VOC, and the tools that write its layout: CVAT's "Segmentation mask" and LabelMe's converter."""

from pathlib import Path

from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.interface import Entry, Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import files_in, match
from dpcl_cli.data.classes import IGNORE, NO_CLASS, voc_color
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.split_files import SPLIT_NAMES
from dpcl_cli.errors import DpclError

CLASSES = (
    *("background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat", "chair", "cow"),
    *("diningtable", "dog", "horse", "motorbike", "person", "pottedplant", "sheep", "sofa", "train", "tvmonitor"),
)
OUTLINE = Entry(NO_CLASS, IGNORE, voc_color(IGNORE))


def find(root: Path, description: Description) -> Export | None:
    if not (labels := match(root, "SegmentationClassPNG", "SegmentationClass")):  # older LabelMe writes both
        return None
    images = match(root, "JPEGImages", "images")
    if not images and not description.images:
        raise DpclError(
            f"{root} has masks, but no JPEGImages. Export it again with its images, or name their folder with --images."
        )
    legend, files = find_class_list([root])
    name, notes = "CVAT" if files and files[0].name.lower() == "labelmap.txt" else "Pascal VOC", []
    if not legend and not description.named_classes:
        legend = [Entry(known, value, voc_color(value)) for value, known in enumerate(CLASSES)]
        notes.append(
            "No file lists the classes, so Pascal VOC's 21 classes are assumed. "
            "If yours differ, name them with --classes a,b,c."
        )
    lists = [
        root / part.folder / file
        for part in match(root, "ImageSets/Segmentation")
        for file in files_in(root / part.folder, "|".join(f"{split}.txt" for split in SPLIT_NAMES))
    ]
    return Export(name, root, images, labels, [*legend, OUTLINE] if legend else [], files, lists, notes=notes)


FORMAT = Format(Evidence.MASK_EXPORT, find)
