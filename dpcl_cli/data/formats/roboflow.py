"""Roboflow's "Semantic Segmentation Masks": in each split's folder, X.jpg, X_mask.png and _classes.csv."""

from pathlib import Path

from dpcl_cli.data.annotations.class_lists import read_class_list
from dpcl_cli.data.annotations.interface import Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import SPLIT, files_in, match
from dpcl_cli.data.description import Description

CLASS_LIST = "_classes.csv"


def find(root: Path, description: Description) -> Export | None:
    labels = match(root, f"{SPLIT}/*_mask.png", "*_mask.png")
    files = [root / part.folder / name for part in labels for name in files_in(root / part.folder, CLASS_LIST)]
    if not files:
        return None
    legend, *others = map(read_class_list, files)
    if any(other != legend for other in others):
        legend = []  # as for any folder of masks, each is then read by its nearest list
    return Export("Roboflow", root, [part._replace(files="*") for part in labels], labels, legend, files)


FORMAT = Format(Evidence.MASK_EXPORT, find)
