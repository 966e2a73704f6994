"""Labels like a model's, and readers of drafts that share no code with the product."""

import base64
import io
import json
from xml.etree import ElementTree

import cv2
import numpy as np
from PIL import Image, ImageDraw
from pycocotools import mask as runs
from pycocotools.coco import COCO

from dpcl_cli.data.classes import IGNORE, Palette
from dpcl_cli.data.drafts.folder import open_drafts
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.stages.prepare import prepare

FORMATS = ("labelme", "coco", "cvat", "masks")
FARM = Palette(
    ("crop_a", "background", "küken & <co>", "absent"), {}, {"crop_a": "Crop_A", "küken & <co>": "Küken & <Co>"}
)
FIELD = Palette(("crop_a", "soil", "küken & <co>", "absent"), {}, FARM.spellings)


def blobs(seed, size=(60, 80), blur=4):
    """Three classes, with holes and islands. With little blur, it is noise."""
    noise = np.random.default_rng(seed).normal(size=(*size, 3))
    return cv2.GaussianBlur(noise, (0, 0), blur).argmax(2).astype(np.uint8)


def picture(name, size):
    return np.random.default_rng(list(name.encode())).integers(0, 256, (*size, 3), np.uint8)


def write(folder, format, palette, labels):
    with open_drafts(folder, format, palette) as drafts:
        for name, label in labels.items():
            drafts.add(name, picture(name, label.shape), label)
    return drafts


def prepared(run, folder, **options):
    """The dataset, and its labels by name."""
    prepare(run, "folder", folder, name="drafts", workers=0, **options)
    dataset = open_dataset(run, "drafts")
    return dataset, {frame.image.split("/")[-1][:-4]: dataset.read_label(frame) for frame in dataset.splits["val"]}


def uncorrected(dataset):
    return [image.split("/")[-1][:-4] for image in dataset.summary.get("uncorrected", [])]


def _labelme(folder, name, size):
    for shape in json.loads((folder / f"{name}.json").read_text())["shapes"]:
        mask = Image.new("1", size[::-1])
        if shape["shape_type"] == "mask":
            piece = np.array(Image.open(io.BytesIO(base64.b64decode(shape["mask"])))) > 0
            mask.paste(Image.fromarray(piece), tuple(shape["points"][0]))
        else:
            assert len(shape["points"]) > 2
            ImageDraw.Draw(mask).polygon([tuple(point) for point in shape["points"]], outline=1, fill=1)
        yield shape["label"], np.array(mask)


def _coco(folder, name, size):
    coco = COCO(folder / "annotations/instances_default.json")
    (image,) = (image for image in coco.imgs.values() if image["file_name"] == f"{name}.png")
    for annotation in coco.imgToAnns[image["id"]][::-1]:  # since COCO has no order
        yield coco.cats[annotation["category_id"]]["name"], coco.annToMask(annotation) > 0


def _cvat(folder, name, size):
    for shape in ElementTree.parse(folder / "annotations.xml").find(f"image[@name='{name}.png']"):
        if shape.tag == "mask":
            left, top, width, height = (int(shape.get(key)) for key in ("left", "top", "width", "height"))
            bits = [place % 2 for place, length in enumerate(shape.get("rle").split(",")) for _ in range(int(length))]
            (mask := np.zeros(size, bool))[top : top + height, left : left + width] = np.reshape(bits, (height, width))
        else:
            points = [float(number) for number in shape.get("points").replace(";", ",").split(",")]
            mask = runs.decode(runs.frPyObjects([points], *size))[..., 0] > 0
        yield shape.get("label"), mask


def _masks(folder, name, size):
    pixels = np.array(Image.open(folder / f"SegmentationClass/{name}.png").convert("RGB"))
    for line in (folder / "labelmap.txt").read_text("utf-8").splitlines()[1:]:
        label, color, _, _ = line.split(":")
        yield label, (pixels == [int(channel) for channel in color.split(",")]).all(2)


def read_independently(folder, format, palette, name, size):
    indices = {palette.spellings.get(each, each): index for index, each in enumerate(palette.names)}
    indices |= {"__ignore__": IGNORE, "__unlabelled__": IGNORE}
    label = np.full(size, indices.get("background", IGNORE), np.uint8)
    for spelling, mask in {"labelme": _labelme, "coco": _coco, "cvat": _cvat, "masks": _masks}[format](
        folder, name, size
    ):
        label[mask] = indices[spelling]
    return label
