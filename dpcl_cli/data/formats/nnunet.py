"""nnU-Net's raw 2D layout: imagesTr/CASE_0000.png, labelsTr/CASE.png, and a dataset.json that names the values."""

import re
from pathlib import Path

from dpcl_cli.data.annotations.class_lists import read_class_list
from dpcl_cli.data.annotations.interface import NO_IMAGE, NO_LABEL, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import Part, files_in, holds, match
from dpcl_cli.data.description import Description
from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.errors import DpclError

VOLUME_SUFFIXES = (".nii", ".nii.gz", ".nrrd", ".mha")


def find(root: Path, description: Description) -> Export | None:
    images, labels = match(root, "imagesTr"), match(root, "labelsTr")
    if not images or not labels:
        return None
    if not holds(root, labels) and holds(root, labels, VOLUME_SUFFIXES):
        raise DpclError(
            f"{root} holds volumes, which dpcl cannot read. Save their slices as PNG, in nnU-Net's 2D layout."
        )
    files = [root / name for name in files_in(root, "dataset.json")]
    legend = read_class_list(files[0]) if files else []
    if files and not legend:
        raise DpclError(f'{files[0]}: `labels` must give each class its value, as in {{"background": 0, "cell": 1}}.')
    test_images, test_labels = match(root, "imagesTs"), match(root, "labelsTs")
    sides: dict[str | None, tuple[list[Part], list[Part]]] = {None: (images, labels)}
    notes = []
    if holds(root, test_labels):
        sides = {"train": (images, labels), "test": (test_images, test_labels)}
        images, labels = images + test_images, labels + test_labels
    elif holds(root, test_images):
        notes.append(f"{test_images[0].folder} has no labels, and is left out.")
    pairs, skipped, unread = [], {}, []
    for split, (image_parts, label_parts) in sides.items():
        masks = {_stem(path): path for part in label_parts for path in part.paths(root)}
        unused = dict(masks)
        for image in (path for part in image_parts for path in part.paths(root)):
            channel = re.fullmatch(r"(.*)_(\d{4})", case := _stem(image))
            if channel and case not in masks:
                case = channel[1]
                if int(channel[2]):
                    unread.append(image)
                    continue
            if mask := unused.pop(case, None):
                pairs.append(Pair(image, mask, split))
            else:
                skipped[image] = NO_LABEL
        skipped |= dict.fromkeys(unused.values(), NO_IMAGE)
    if unread:
        notes.append(
            f"Only the first channel of each case is read, so {len(unread)} files such as {unread[0]} are left out. "
            "To use three channels, save them as one RGB image named CASE_0000."
        )
    return Export("nnU-Net", root, images, labels, legend, files, pairs=pairs, skipped=skipped, notes=notes)


def _stem(path: str) -> str:
    return plain_name(Path(path).stem)


FORMAT = Format(Evidence.MASK_EXPORT, find)
