"""Miniature datasets in each native format. All hold the same frames, and none uses the tables under test."""

import json
from collections import Counter

import cv2
import numpy as np
from PIL import Image

SIZE = (48, 80)
SPLITS = {"train": range(4), "val": range(4, 6)}
FRAMES = range(6)

# Name, label id, colour, SYNTHIA id, and Mapillary's id in v1.x and name in v2.0, in the order of the train ids.
TABLE = [
    ("road", 7, (128, 64, 128), 3, 13, "marking--continuous--solid"),
    ("sidewalk", 8, (244, 35, 232), 4, 2, "construction--flat--sidewalk"),
    ("building", 11, (70, 70, 70), 2, 17, "construction--structure--building"),
    ("wall", 12, (102, 102, 156), 21, 6, "construction--barrier--wall"),
    ("fence", 13, (190, 153, 153), 5, 3, "construction--barrier--fence"),
    ("pole", 17, (153, 153, 153), 7, 47, "object--support--pole"),
    ("traffic light", 19, (250, 170, 30), 15, 48, "object--traffic-light--general-upright"),
    ("traffic sign", 20, (220, 220, 0), 9, 50, "object--traffic-sign--direction-front"),
    ("vegetation", 21, (107, 142, 35), 6, 30, "nature--vegetation"),
    ("terrain", 22, (152, 251, 152), 16, 29, "nature--terrain"),
    ("sky", 23, (70, 130, 180), 1, 27, "nature--sky"),
    ("person", 24, (220, 20, 60), 10, 19, "human--person--individual"),
    ("rider", 25, (255, 0, 0), 17, 21, "human--rider--bicyclist"),
    ("car", 26, (0, 0, 142), 8, 55, "object--vehicle--car"),
    ("truck", 27, (0, 0, 70), 18, 61, "object--vehicle--truck"),
    ("bus", 28, (0, 60, 100), 19, 54, "object--vehicle--bus"),
    ("train", 31, (0, 80, 100), 20, 58, "object--vehicle--on-rails"),
    ("motorcycle", 32, (0, 0, 230), 12, 57, "object--vehicle--motorcycle"),
    ("bicycle", 33, (119, 11, 32), 11, 52, "object--vehicle--bicycle"),
]
NAMES, LABEL_IDS, COLORS, SYNTHIA_IDS, MAPILLARY_IDS, MAPILLARY_NAMES = zip(*TABLE, strict=True)


def truth(number, size=SIZE):
    """The train ids of a frame: a grid of blocks that holds every class, and some void."""
    blocks = np.random.default_rng(number).permutation(np.array([*range(19), 0, 0, 10, 255, 255], np.uint8))
    return cv2.resize(blocks.reshape(4, 6), size[::-1], interpolation=cv2.INTER_NEAREST)


def photo(number, size=SIZE):
    noise = np.random.default_rng(number).integers(0, 40, (*size, 3))
    return (0.8 * recode(truth(number, size), COLORS, 0) + noise).astype(np.uint8)


def class_pixels(numbers=FRAMES):
    counts = Counter(value for number in numbers for value in truth(number).ravel().tolist())
    return {name: counts[index] for index, name in enumerate(NAMES)}


def recode(label, values, void):
    table = np.full((256, *np.shape(values)[1:]), void, np.uint8)
    table[: len(values)] = values
    return table[label]


def with_palette(indices, colors):
    """`colors` maps an index to its colour."""
    image = Image.fromarray(indices)
    image.putpalette([channel for index in range(256) for channel in colors.get(index, (0, 0, 0))])
    return image


def _with_alpha(array):
    return Image.fromarray(np.dstack([array, np.full(array.shape[:2], 255, np.uint8)]))


def _optimised(rgb):
    """A palette of only the colours in use, in an order that differs from file to file."""
    colors, first, indices = np.unique(rgb.reshape(-1, 3), axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    image = Image.fromarray(np.argsort(order)[indices].reshape(rgb.shape[:2]).astype(np.uint8))
    image.putpalette(colors[order].tobytes())
    return image


def _synthia(label):
    instances = np.arange(label.size).reshape(label.shape) % 1000
    return np.dstack([recode(label, SYNTHIA_IDS, 0), instances, 0 * instances]).astype(np.uint16)


# Each way to store train ids. The key's first word is the encoding.
FORMS = {
    "train-ids": lambda label: label,
    "train-ids palette": lambda label: with_palette(label, dict(enumerate(COLORS))),
    "train-ids ramp": lambda label: with_palette(label, {index: (index,) * 3 for index in range(256)}),
    "train-ids stale-palette": lambda label: with_palette(label, {i: (i, 255 - i, 7) for i in range(256)}),
    "train-ids optimised": lambda label: _optimised(np.dstack([label] * 3)),
    "train-ids rgb": lambda label: np.dstack([label] * 3),
    "train-ids rgba": lambda label: _with_alpha(np.dstack([label] * 3)),
    "train-ids alpha": _with_alpha,
    "train-ids 16-bit": lambda label: label.astype(np.uint16),
    "train-ids stretched": lambda label: label.astype(np.uint16) * 257,
    "label-ids": lambda label: recode(label, LABEL_IDS, 4),
    "label-ids palette": lambda label: with_palette(
        recode(label, LABEL_IDS, 0), dict(zip(LABEL_IDS, COLORS, strict=True))
    ),
    "label-ids 16-bit-rgb": lambda label: np.dstack([recode(label, LABEL_IDS, 0)] * 3).astype(np.uint16),
    "colors": lambda label: recode(label, COLORS, 0),
    "colors rgba": lambda label: _with_alpha(recode(label, COLORS, 20)),
    "colors optimised": lambda label: _optimised(recode(label, COLORS, 0)),
    "synthia-ids": _synthia,
    "mapillary-ids": lambda label: with_palette(recode(label, MAPILLARY_IDS, 65), {13: COLORS[0], 2: (196,) * 3}),
    "mapillary-ids v2": lambda label: with_palette(recode(label, range(100, 119), 3), {}),
}


def save(path, picture, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(picture, np.ndarray) and picture.ndim == 3 and picture.dtype == np.uint16:
        path.write_bytes(cv2.imencode(".png", picture[..., ::-1])[1].tobytes())
    else:
        (Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture).save(path, **options)
    return path


def write_pairs(folder, image, label, form, splits=SPLITS, size=SIZE):
    """`image` and `label` are templates of paths, with {split}, {name} and {part}."""
    for split, numbers in splits.items():
        for number in numbers:
            words = {"split": split, "name": f"{number + 1:05d}", "part": f"{number // 3 + 1:02d}"}
            save(folder / image.format(**words), photo(number, size))
            save(folder / label.format(**words), FORMS[form](truth(number, size)))
    return folder


def write_split_lists(folder, kind):
    for split, numbers in SPLITS.items():
        (folder / f"{kind}_split_{split}.txt").write_text("".join(f"{number + 1:05d}.png\n" for number in numbers))
    return folder


def write_gtav(folder, lists=True, **options):
    write_pairs(folder, "images/{name}.png", "labels/{name}.png", "label-ids palette", **options)
    return write_split_lists(folder, "gtav") if lists else folder


def write_synthia(folder, lists=True, **options):
    write_pairs(folder, "RGB/{name}.png", "GT/LABELS/{name}.png", "synthia-ids", **options)
    return write_split_lists(folder, "synthia") if lists else folder


def write_cityscapes(folder, **options):
    frame = "{split}/ulm/ulm_{name}"
    image, label = f"leftImg8bit/{frame}_leftImg8bit.png", f"gtFine/{frame}_gtFine_labelIds.png"
    write_pairs(folder, image, label.replace("labelIds", "color"), "colors rgba", **options)
    return write_pairs(folder, image, label, "label-ids", **options)


def write_bdd(folder, **options):
    image, label = "images/10k/{split}/{name}.jpg", "labels/sem_seg/masks/{split}/{name}.png"
    write_pairs(folder, image, label.replace("masks", "colormaps"), "colors", **options)
    return write_pairs(folder, image, label, "train-ids", **options)


def write_mapillary(folder, versions=("",), size=SIZE):
    """`versions` are the folders around the labels: "" for the 1.x download, "v1.2" and "v2.0" for the later one."""
    splits = {"training": SPLITS["train"], "validation": SPLITS["val"]}
    for version in versions:
        form = "mapillary-ids v2" if version == "v2.0" else "mapillary-ids"
        write_pairs(folder, "{split}/images/{name}.jpg", f"{{split}}/{version}/labels/{{name}}.png", form, splits, size)
    if "v2.0" in versions:
        names = ["object--traffic-sign--back"] * 100 + [*MAPILLARY_NAMES] + ["void--unlabeled"] * 5
        (folder / "config_v2.0.json").write_text(json.dumps({"labels": [{"name": name} for name in names]}))
    return folder


def write_acdc(folder, size=SIZE):
    for parity, condition in enumerate(("fog", "night")):
        frame = f"{condition}/{{split}}/GOPR0001/GOPR0001_frame_{{name}}"
        splits = {split: numbers[parity::2] for split, numbers in SPLITS.items()}
        write_pairs(
            folder, f"rgb_anon/{frame}_rgb_anon.png", f"gt/{frame}_gt_labelTrainIds.png", "train-ids", splits, size
        )
    return folder


def write_folder(folder, form="train-ids", flat=False, description=None, **options):
    frame = "{name}.png" if flat else "{split}/{name}.png"
    write_pairs(folder, f"images/{frame}", f"labels/{frame}", form, **options)
    if description is not None:
        (folder / "dataset.yaml").write_text(description, encoding="utf-8")
    return folder
