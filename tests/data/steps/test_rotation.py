"""Labels lie on their objects, however the tool treated a photo's EXIF rotation."""

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.files.images import orient
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.stages.prepare import prepare
from tests.data import exports
from tests.data.miniatures import save

# Pillow's turn from the upright photo to the stored one.
STORING = {1: None, 3: Image.ROTATE_180, 6: Image.ROTATE_90, 8: Image.ROTATE_270}


def stored(pixels, orientation):
    return np.array(Image.fromarray(pixels).transpose(STORING[orientation])) if orientation > 1 else pixels


def write(root, form, ways, orientations=(6, 8, 3, 1), is_faint=False):
    """Photos of one block each, 64 high and 48 wide when upright. Gives the upright label."""
    truth = np.zeros((64, 48), np.uint8)
    truth[8:28, 6:21] = 1
    coco = {"images": [], "annotations": [], "categories": [{"id": 1, "name": "crop"}]}
    via, cvat = {}, []
    for number, (orientation, way) in enumerate(zip(orientations, ways, strict=True)):
        exif, name = Image.Exif(), f"images/{number}.jpg"
        exif[274] = orientation
        save(root / name, stored(exports.photo(truth * (not is_faint)), orientation), exif=exif)
        unrotated = stored(truth, orientation)
        stretched = np.array(Image.fromarray(truth).resize(unrotated.shape[::-1], Image.NEAREST))
        label = {"stored": unrotated, "stretched": stretched}.get(way, truth)
        height, width = truth.shape if way == "plain" else unrotated.shape
        (top, left), (bottom, right) = np.argwhere(label).min(0).tolist(), (np.argwhere(label).max(0) + 1).tolist()
        corners = [(left, top), (right, top), (right, bottom), (left, bottom)]
        coco["images"].append({"id": number, "file_name": name, "height": height, "width": width})
        coco["annotations"].append({"image_id": number, "category_id": 1, "segmentation": [np.ravel(corners).tolist()]})
        box = {"name": "rect", "x": left, "y": top, "width": right - left, "height": bottom - top}
        via[name] = {"filename": name, "regions": [{"shape_attributes": box}]}
        points = ";".join(f"{x},{y}" for x, y in corners)
        cvat.append(
            f'<image name="{name}" height="{height}" width="{width}"><polygon label="crop" points="{points}"/></image>'
        )
        if form == "masks":
            save(root / f"labels/{number}.png", label)
        elif form == "yolo":
            numbers = (np.array(corners) / label.shape[::-1]).ravel()
            exports.text(root / f"labels/{number}.txt", "0 " + " ".join(map(str, numbers)))
        elif form == "labelme":
            shape = {"label": "crop", "shape_type": "rectangle", "points": [[left, top], [right - 1, bottom - 1]]}
            exports.text(
                root / f"images/{number}.json", {"shapes": [shape], "imageHeight": height, "imageWidth": width}
            )
    if form in ("coco", "via"):
        exports.text(root / "result.json", coco if form == "coco" else via)
    elif form == "cvat":
        exports.text(root / "annotations.xml", f"<annotations>{''.join(cvat)}</annotations>")
    return truth


def upright_labels(run, root, orientations=(6, 8, 3, 1), **options):
    notes = prepare(run, "folder", root, name="a", classes="background,crop", workers=0, **options)["notes"]
    dataset = open_dataset(run, "a")
    frames = zip(dataset.splits["val"], orientations, strict=True)
    return [orient(dataset.read_label(frame), own if frame.orientation == 1 else 1) for frame, own in frames], notes


@pytest.mark.parametrize(
    ("form", "way"),
    [
        *((form, way) for form in ("coco", "labelme", "cvat") for way in ("plain", "upright", "stretched", "stored")),
        *((form, way) for form in ("yolo", "via", "masks") for way in ("plain", "stored")),
        ("masks", "stretched"),
    ],
)
def test_labels_lie_on_their_objects(run, root, form, way):
    truth = write(root, form, [way] * 4)
    labels, notes = upright_labels(run, root)
    assert np.array_equal(labels, [truth] * 4)
    assert [f"--exif {way})" in note for note in notes] == ([] if way == "plain" else [True])


def test_the_labels_of_two_tools_are_told_apart(run, root):
    truth = write(root, "coco", ["stretched", "stored", "stored", "stretched"], orientations := (6, 6, 8, 8))
    labels, notes = upright_labels(run, root, orientations)
    assert np.array_equal(labels, [truth] * 4) and "differ" in notes[0]


@pytest.mark.parametrize("form", ["coco", "masks"])
def test_where_the_photos_do_not_tell_a_note_names_the_option(run, root, form):
    truth = write(root, form, ["stretched"] * 4, is_faint=True)
    assert "add --exif stretched" in upright_labels(run, root)[1][0]
    before = open_dataset(run, "a").hash
    labels, notes = upright_labels(run, root, exif="stretched")
    assert np.array_equal(labels, [truth] * 4) and "EXIF" not in str(notes) and open_dataset(run, "a").hash != before
