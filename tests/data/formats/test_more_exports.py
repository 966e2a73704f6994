"""nnU-Net, VIA, X-AnyLabeling, embedded images, and what is said of exports that are not read."""

import base64
import json

import numpy as np
import pytest

from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import exports
from tests.data.exports import HEIGHT, WIDTH
from tests.data.formats.test_shapes import BLANK, first_label, square, write_coco
from tests.data.miniatures import save

Y, X = np.mgrid[:HEIGHT, :WIDTH] + 0.5


def write_nnunet(root, names):
    labels = exports.random_labels(0, count=2)
    exports.write_masks(root, labels, "imagesTr/a_{name}_0000.png", "labelsTr/a_{name}.png")
    exports.text(root / "dataset.json", {"channel_names": {"0": "R"}, "labels": names, "file_ending": ".png"})
    return list(exports.counts(labels).values())


@pytest.mark.parametrize(
    "options", [{}, {"images": "imagesTr", "labels": "labelsTr"}, {"classes": "background,crop,weed,ignore"}]
)
def test_nnunets_ignore_label_is_no_class(run, root, options):
    counts = write_nnunet(root, {"background": 0, "weed": 2, "crop": 1, "ignore": 3})
    pixels = prepare(run, "folder", root, **options)["class_pixels"]
    assert list(pixels.items()) == list(zip(["background", "crop", "weed"], counts, strict=False))


@pytest.mark.parametrize(
    "names",
    [
        {"background": 0, "whole": [1, 2, 3], "core": [2, 3], "hot": 3},
        {0: "background", 1: "whole", 2: "core", 3: "hot"},
    ],
)
def test_nnunets_regions_and_its_older_labels(run, root, names):
    counts = write_nnunet(root, names)
    assert prepare(run, "folder", root)["class_pixels"] == dict(
        zip(["background", "whole", "core", "hot"], counts, strict=True)
    )


def test_nnunet_tells_what_it_leaves_out(run, root):
    write_nnunet(root, {"background": 0, "a": 1, "b": 2, "c": 3})
    for name in ("imagesTr/a_0000_0001.png", "imagesTs/z_0000.png"):
        save(root / name, exports.photo(BLANK))
    result = prepare(run, "folder", root)
    assert (result["splits"], result["skipped"]) == ({"val": 2}, [])
    assert "imagesTs has no labels" in result["notes"][0] and "a_0000_0001.png" in result["notes"][1]
    save(root / "labelsTs/z.png", BLANK)
    assert prepare(run, "folder", root)["splits"] == {"train": 2, "test": 1}


def write_via(root, *regions):
    save(root / "0.png", exports.photo(BLANK))
    regions = [{"shape_attributes": shape, "region_attributes": attributes} for shape, attributes in regions]
    record = {"filename": "0.png", "size": 9, "regions": regions, "file_attributes": {}}
    exports.text(root / "via.json", {"0.png9": record})
    return record


def rect(x):
    return {"name": "rect", "x": x, "y": 0, "width": 4, "height": 5}


ALONG, ACROSS = (X - 24 + Y - 16) / 2**0.5, (Y - 16 - X + 24) / 2**0.5
LOOP = {"all_points_x": [4, 20, 20, 4, 4], "all_points_y": [4, 4, 20, 20, 5]}


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        (rect(2), (abs(X - 4) < 2) & (Y < 5)),
        ({"name": "circle", "cx": 24, "cy": 16, "r": 12}, np.hypot(X - 24, Y - 16) < 12),
        (
            {"name": "ellipse", "cx": 24, "cy": 16, "rx": 18, "ry": 8, "theta": np.pi / 4},
            np.hypot(ALONG / 18, ACROSS / 8) < 1,
        ),
        ({"name": "polyline", **LOOP}, (abs(X - 12) < 8) & (abs(Y - 12) < 8)),
    ],
)
def test_vias_shapes_cover_their_area(run, root, shape, inside):
    line = {"name": "polyline", "all_points_x": [0, 9, 30, 40], "all_points_y": [0, 30, 30, 0]}
    write_via(root, (shape, {}), (line, {}), ({"name": "point", "cx": 1, "cy": 1}, {}))
    assert (first_label(run, root, classes="background,balloon") != inside).sum() <= 0.03 * inside.sum()


def test_vias_class_is_the_likeliest_attribute_or_the_one_that_is_named(run, root):
    first, second = {"age": "old", "Class": {"crop": True}}, {"age": "young", "Class": {"crop": False, "weed": True}}
    write_via(root, (rect(0), first), (rect(5), second), (rect(10), {"age": "old", "Class": {}}))
    result = prepare(run, "folder", root)
    assert result["class_pixels"] == {"background": BLANK.size - 60, "crop": 20, "weed": 20}
    pixels = prepare(run, "folder", root, classes=result["notes"][0].split()[-1])["class_pixels"]
    assert pixels == {"background": BLANK.size - 60, "old": 40, "young": 20}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_version_of_via(run, root, version):
    record = write_via(root, (rect(0), {"kind": "crop" if version == 1 else "7"}))
    kind = {"aname": "kind", "options": {"7": "crop"}}
    documents = {
        1: {"0.png9": record | {"regions": dict(enumerate(record["regions"]))}},
        2: {"_via_img_metadata": {"0.png9": record}, "_via_attributes": {"region": {"kind": kind}}},
        3: {
            "attribute": {"1": kind},
            "file": {"4": {"fname": "0.png"}},
            "view": {"5": {"fid_list": [4]}},
            "metadata": {"5_a": {"vid": "5", "z": [], "xy": [7, *square(0, 0, 4)[:5], 5, 0, 5], "av": {"1": "7"}}},
        },
    }
    exports.text(root / "via.json", documents[version])
    assert prepare(run, "folder", root)["class_pixels"] == {"background": BLANK.size - 20, "crop": 20}


def test_x_anylabelings_shapes_cover_their_area(run, root):
    def shape(label, kind, *numbers):
        return {"label": label, "shape_type": kind, "points": np.reshape(numbers, (-1, 2)).tolist()}

    shapes = [
        shape("a", "rectangle", *square(0, 0, 5)),
        shape("b", "rotation", 30, 4.5, 41.5, 16, 30, 27.5, 18.5, 16) | {"direction": np.pi / 4},
        shape("c", "quadrilateral", *square(6, 0, 4)),
        shape("d", "cuboid", *square(0, 10, 6), *square(3, 10, 6)),
    ]
    save(root / "0.png", exports.photo(BLANK))
    exports.text(root / "0.json", exports.labelme_document("0.png", shapes))
    label = first_label(run, root)
    assert np.bincount(label.ravel())[[1, 3, 4]].tolist() == [25, 16, 54]
    assert np.array_equal(label == 2, abs(X - 30) + abs(Y - 16) < 11.5)


@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
def test_an_embedded_image_serves_as_its_file_did(run, root, codec):
    exports.labelme(root, exports.random_labels(0))
    prepare(run, "folder", root, name="files")
    files = open_dataset(run, "files")
    images = [files.read_image(frame) for frame in files.splits["train"]]
    for path in sorted(root.glob("*/*.jpg"))[1:]:
        file, data = path.with_suffix(".json"), base64.encodebytes(path.read_bytes()).decode()
        file.write_text(json.dumps(json.loads(file.read_text("utf-8")) | {"imageData": data}), codec)
        path.unlink()
    assert prepare(run, "folder", root, name="a")["class_pixels"] == files.summary["class_pixels"]
    dataset = open_dataset(run, "a")
    dataset.check_unchanged(dataset.splits["train"])
    assert np.array_equal([dataset.read_image(frame) for frame in dataset.splits["train"]], images)


@pytest.mark.parametrize("outline", [[[]], [[], []], None, {}, [[1, 1, 2, 2]], {"counts": [], "size": [HEIGHT, WIDTH]}])
def test_an_empty_outline_leaves_a_box_that_is_ignored(run, root, outline):
    write_coco(root, (1, [[], square(0, 0, 20)]), (2, outline), bbox=[18, 0, 4, 4])
    assert np.bincount(first_label(run, root).ravel())[[1, 255]].tolist() == [400, 8]


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("project-1.json", [{"annotations": [{"result": [{"type": "polygonlabels"}]}]}], "COCO with Images"),
        ("via.csv", "filename,region_shape_attributes,region_attributes", "as JSON"),
        ("ann/0.png.json", {"objects": [{"geometryType": "bitmap"}]}, "Export to COCO"),
        ("annotations/default.json", {"categories": {}, "items": [{"label_id": 0}]}, "Segmentation mask"),
        ("0.xml", "<annotation><object><bndbox></bndbox></object></annotation>", "COCO polygons"),
        ("fields.geojson", "{}", "gdal_rasterize"),
        ("scans/0.nii.gz", "", "each slice"),
    ],
)
def test_an_export_that_is_not_read_names_one_that_is(run, root, name, content, cure):
    save(root / "0.png", exports.photo(BLANK))
    exports.text(root / name, content)
    with pytest.raises(DpclError, match=f"which dpcl cannot read.*{cure}"):
        prepare(run, "folder", root)
