"""The same random labels, saved as each tool exports them. Shapes are whole blocks, so every format is exact."""

import json
from collections import Counter

import numpy as np
from PIL import Image
from pycocotools import mask as runs

from tests.data.miniatures import recode, save, with_palette

NAMES = ("background", "crop", "küken", "weed")
COLORS = ((0, 0, 0), (250, 50, 83), (51, 221, 255), (128, 128, 128))
VOC_COLORS = {0: (0, 0, 0), 1: (128, 0, 0), 2: (0, 128, 0), 3: (128, 128, 0), 255: (224, 224, 192)}
BLOCK, GRID = 8, (4, 6)
HEIGHT, WIDTH = BLOCK * GRID[0], BLOCK * GRID[1]


def random_labels(seed, count=4, values=range(4)):
    """By split and name."""
    rng = np.random.default_rng(seed)
    grids = (
        rng.permutation(np.resize(np.array([*values, *rng.choice(values, 7)], np.uint8), 24)) for _ in range(count)
    )
    labels = (np.kron(grid.reshape(GRID), np.ones((BLOCK, BLOCK), np.uint8)) for grid in grids)
    return {("val" if n % 4 == 3 else "train", f"{n:04d}"): label for n, label in enumerate(labels)}


def counts(labels, names=NAMES):
    total = Counter(np.concatenate([label.ravel() for label in labels.values()]).tolist())
    return {name: total[index] for index, name in enumerate(names)}


def photo(label):
    return (recode(label, COLORS, 0) // 2 + np.random.default_rng(0).integers(0, 99, (*label.shape, 3))).astype(
        np.uint8
    )


def text(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content, ensure_ascii=False, indent=1), "utf-8")
    return path


def blocks(label):
    """The class and the corners of each block that is not background."""
    for y, x in np.argwhere(label[::BLOCK, ::BLOCK]).tolist():
        left, top, right, bottom = BLOCK * x, BLOCK * y, BLOCK * (x + 1), BLOCK * (y + 1)
        yield int(label[top, left]), [(left, top), (right, top), (right, bottom), (left, bottom)]


def write_masks(root, labels, image, mask, store=lambda label: label):
    """`image` and `mask` are templates of paths, with {split} and {name}."""
    for (split, name), label in labels.items():
        save(root / image.format(split=split, name=name), photo(label))
        if mask:
            save(root / mask.format(split=split, name=name), store(label))
    return root


def _voc_layout(root, labels, store):
    write_masks(root, labels, "JPEGImages/{name}.jpg", "SegmentationClass/{name}.png", store)
    for split, listed in {"train": ["train"], "val": ["val"], "trainval": ["train", "val"]}.items():
        text(root / f"ImageSets/Segmentation/{split}.txt", "\n".join(name for of, name in labels if of in listed))


def voc(root, labels):
    _voc_layout(root, labels, lambda label: with_palette(label, VOC_COLORS))
    text(root / "class_names.txt", "\n".join(["_background_", *NAMES[1:]]))


def cvat(root, labels):
    _voc_layout(root, labels, lambda label: recode(label, COLORS, 0))
    lines = (f"{name}:{r},{g},{b}::\n" for name, (r, g, b) in zip(NAMES, COLORS, strict=True))
    text(root / "labelmap.txt", "# label:color_rgb:parts:actions\n" + "".join(lines))


def roboflow(root, labels):
    write_masks(root, labels, "{split}/{name}_jpg.rf.a1.jpg", "{split}/{name}_jpg.rf.a1_mask.png")
    for split in ("train", "val"):
        text(
            root / split / "_classes.csv", "Pixel Value, Class\n" + "\n".join(f"{n}, {c}" for n, c in enumerate(NAMES))
        )


def ade20k(root, labels):
    write_masks(root, labels, "images/{split}/ADE_{name}.jpg", "annotations/{split}/ADE_{name}.png", lambda it: it + 1)
    rows = (f"{n}\t0.1576\t11664\t1172\t{name}, synonym\n" for n, name in enumerate(NAMES, 1))
    text(root / "objectInfo150.txt", "Idx\tRatio\tTrain\tVal\tName\n" + "".join(rows))


def mmsegmentation(root, labels):
    write_masks(root, labels, "img_dir/{split}/{name}.jpg", "ann_dir/{split}/{name}_seg.png")
    text(root / "classes.txt", "\n".join(NAMES))


def ultralytics(root, labels):
    write_masks(root, labels, "images/{split}/{name}.jpg", "gt/{split}/{name}.png", lambda label: 30 - 10 * label)
    folders = "path: /home/elsewhere/farm\ntrain: images/train\nval: [images/val]\nmasks_dir: gt\n"
    mapping = "label_mapping: {30: 0, 20: 1, 10: 2, 0: 3, 9: ignore_label}\n"
    text(root / "dataset.yaml", f"{folders}names: [{', '.join(NAMES)}]\n{mapping}")


def solo(root, labels):
    for number, label in enumerate(labels.values()):
        folder = root / f"sequence.{number}"
        save(folder / "step0.camera.png", photo(label))
        save(folder / "step0.camera.semantic segmentation.png", recode(label, [(*c, 255) for c in COLORS], 0))
        annotation = {
            "@type": "type.unity.com/unity.solo.SemanticSegmentationAnnotation",
            "filename": "step0.camera.semantic segmentation.png",
            "instances": [{"labelName": NAMES[n].title(), "pixelValue": [*COLORS[n], 255]} for n in (3, 1, 2)],
        }
        capture = {"filename": "step0.camera.png", "annotations": [{"@type": "BoundingBox2DAnnotation"}, annotation]}
        text(folder / "step0.frame_data.json", {"captures": [capture]})


def replicator(root, labels):
    """Each frame has other colours."""
    for number, label in enumerate(labels.values()):
        colors = [(0, 0, 0, 0), *((*COLORS[1 + (n + number) % 3], 255) for n in range(3))]
        save(root / f"rgb_{number:04d}.png", photo(label))
        save(root / f"semantic_segmentation_{number:04d}.png", recode(label, colors, 0))
        legend = {str(color): {"class": name.upper()} for color, name in zip(colors, NAMES, strict=True)}
        text(root / f"semantic_segmentation_labels_{number:04d}.json", legend)


def replicator_ids(root, labels):
    for number, label in enumerate(labels.values()):
        save(root / f"Camera/rgb/rgb_{number:04d}.png", photo(label))
        mask = f"Camera/semantic_segmentation/semantic_segmentation_{number:04d}.png"
        save(root / mask, Image.fromarray(label.astype(np.uint16) * 300))
        legend = {str(300 * n): {"class": name} for n, name in enumerate(NAMES)}
        text(root / f"Camera/semantic_segmentation/semantic_segmentation_labels_{number:04d}.json", legend)


def replicator_common(root, labels):
    """Two cameras, with `use_common_output_dir`."""
    for number, label in enumerate(labels.values()):
        camera, frame = ("Cam_01", "Cam_rgb")[number // 2], f"{number % 2:04d}"
        save(root / f"rgb/{camera}_rgb_{frame}.png", photo(label))
        start = f"semantic_segmentation/{camera}_semantic_segmentation"
        save(root / f"{start}_{frame}.png", label)
        text(root / f"{start}_labels_{frame}.json", {str(n): {"class": name} for n, name in enumerate(NAMES)})


def nnunet(root, labels):
    write_masks(root, labels, "imagesTr/case_{name}_0000.png", "labelsTr/case_{name}.png")
    text(root / "dataset.json", {"labels": {name: n for n, name in enumerate(NAMES)}, "numTraining": len(labels)})


def coco_document(frames, outlines):
    """`frames` are file names with labels, and `outlines` gives the class and the `segmentation` of each shape."""
    images = [{"id": n, "file_name": name, "height": HEIGHT, "width": WIDTH} for n, name in enumerate(frames)]
    shapes = [(n, *shape) for n, label in enumerate(frames.values()) for shape in outlines(label)]
    return {
        "images": images,
        "annotations": [
            {"id": n, "image_id": image, "category_id": 7 * index, "segmentation": outline, "iscrowd": 0}
            for n, (image, index, outline) in enumerate(shapes)
        ],
        "categories": [{"id": 7 * n, "name": NAMES[n]} for n in (1, 2, 3)],
    }


def polygons(label):
    return [(index, [np.ravel(corners).tolist()]) for index, corners in blocks(label)]


def run_lengths(label):
    for index in (1, 2, 3):
        encoded = runs.encode(np.asfortranarray(label == index, np.uint8))
        changes = np.flatnonzero(np.diff((label == index).ravel("F"), prepend=False))
        plain = np.diff(changes, prepend=0, append=label.size).tolist()
        yield index, {"size": encoded["size"], "counts": plain if index == 1 else encoded["counts"].decode()}


def coco(root, labels):
    """As its own download, but with the same file names in both splits."""
    for split in ("train", "val"):
        frames = {f"{n}.jpg": label for n, label in enumerate(it for (of, _), it in labels.items() if of == split)}
        for name, label in frames.items():
            save(root / f"{split}2017" / name, photo(label))
        text(root / f"annotations/instances_{split}2017.json", coco_document(frames, polygons))
        text(root / f"annotations/person_keypoints_{split}2017.json", coco_document(frames, lambda _: []))


def coco_runs(root, labels):
    """As Roboflow writes it."""
    write_masks(root, labels, "{split}/{name}.jpg", None)
    for split in ("train", "val"):
        document = coco_document({f"{name}.jpg": it for (of, name), it in labels.items() if of == split}, run_lengths)
        document["categories"] = [
            {"id": 0, "name": "farm"},
            *(c | {"supercategory": "farm"} for c in document["categories"]),
        ]
        text(root / split / "_annotations.coco.json", document)


def yolo(root, labels):
    write_masks(root, labels, "{split}/images/{name}.jpg", None)
    for (split, name), label in labels.items():
        rows = (
            [index - 1, *(np.array(corners) / (WIDTH, HEIGHT)).ravel().round(6)] for index, corners in blocks(label)
        )
        text(root / f"{split}/labels/{name}.txt", "".join(" ".join(map(str, row)) + "\n" for row in rows))
    text(root / "data.yaml", f"train: ../train/images\nval: ../val/images\nnames: [{', '.join(NAMES[1:])}]\n")


def labelme_document(name, shapes):
    return {"version": "5.4.1", "shapes": shapes, "imagePath": name, "imageHeight": HEIGHT, "imageWidth": WIDTH}


def labelme(root, labels):
    write_masks(root, labels, "{split}/{name}.jpg", None)
    for (split, name), label in labels.items():
        # Its outlines are part of a shape, so they run through the last pixels.
        shapes = [
            {"label": NAMES[index], "points": (np.array(corners) - [(0, 0), (1, 0), (1, 1), (0, 1)]).tolist()}
            for index, corners in blocks(label)
        ]
        text(root / split / f"{name}.json", labelme_document(f"..\\old\\{name}.jpg", shapes))


def via_record(name, label):
    regions = [
        {
            "shape_attributes": {
                "name": "polygon",
                "all_points_x": [x for x, _ in it],
                "all_points_y": [y for _, y in it],
            },
            "region_attributes": {"class": NAMES[index]},
        }
        for index, it in blocks(label)
    ]
    return {"filename": name, "size": 1, "regions": regions, "file_attributes": {}}


def via(root, labels):
    write_masks(root, labels, "{split}/{name}.jpg", None)
    for split in ("train", "val"):
        records = {f"{name}.jpg1": via_record(f"{name}.jpg", it) for (of, name), it in labels.items() if of == split}
        text(root / split / "via_region_data.json", records)


WRITERS = {
    voc: "Pascal VOC",
    cvat: "CVAT",
    roboflow: "Roboflow",
    ade20k: "ADE20K",
    mmsegmentation: "mmsegmentation",
    ultralytics: "Ultralytics",
    solo: "Unity SOLO",
    replicator: "Replicator",
    replicator_ids: "Replicator",
    coco: "COCO",
    coco_runs: "COCO",
    yolo: "YOLO",
    labelme: "LabelMe",
    replicator_common: "Replicator",
    nnunet: "nnU-Net",
    via: "VIA",
}
