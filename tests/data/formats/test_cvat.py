"""CVAT's own XML."""

import numpy as np
import pytest

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data.exports import text
from tests.data.miniatures import photo, save

LABELS = (
    "<labels><label><name>Crop</name><color>#fa3253</color><type>any</type></label><label><name>küken</name></label>"
    "<label><name>sunny</name><type>tag</type></label></labels>"
)
SIZE = (40, 60)
ROWS, COLUMNS = np.mgrid[:40, :60] + 0.5


def square(label, left, top, side, more=""):
    right, bottom = left + side, top + side
    return f'<polygon label="{label}" points="{left},{top};{right},{top};{right},{bottom};{left},{bottom}" {more}/>'


def image(name, shapes, more=""):
    return f'<image id="0" name="{name}" width="60" height="40" {more}>{shapes}</image>'


def track(*shapes):
    return f'<track label="Crop">{"".join(shapes)}</track>'


def export(root, body, files=("a.png",), meta=f"<task>{LABELS}</task>"):
    for number, file in enumerate(files):
        save(root / "images" / file, photo(number, SIZE))
    head = '<?xml version="1.0" encoding="utf-8"?>\n<annotations><version>1.1</version>'
    return text(root / "annotations.xml", f"{head}<meta>{meta}</meta>{body}</annotations>")


def read(run, root):
    result = prepare(run, "folder", root, name="a", workers=0)
    dataset = open_dataset(run, "a")
    return result, [dataset.read_label(frame) for frames in dataset.splits.values() for frame in frames]


def test_layers_masks_and_boxes(run, root):
    shapes = square("Crop", 0, 0, 10, 'z_order="2"') + square("küken", 5, 5, 10, 'z_order="-1"')
    shapes += square("Crop", 20, 0, 4) + square("küken", 22, 0, 8) + square("background", 2, 2, 2, 'z_order="3"')
    shapes += '<mask label="Crop" rle="1, 3, 2" left="58" top="30" width="3" height="2"/>'
    shapes += '<box label="Crop" xtl="10" ytl="10" xbr="20" ybr="20" z_order="9"/>'
    shapes += '<tag label="sunny"/><polyline label="Crop" points="0,30;40,30"/>'
    export(root, image("a.png", shapes))
    expected = np.zeros(SIZE, np.uint8)
    expected[10:20, 10:20], expected[5:15, 5:15], expected[:10, :10], expected[2:4, 2:4] = IGNORE, 2, 1, 0
    expected[:4, 20:24], expected[:8, 22:30], expected[30, 59], expected[31, 58] = 1, 2, 1, 1
    result, (label,) = read(run, root)
    assert (result["format"], list(result["class_pixels"])) == ("CVAT XML", ["background", "crop", "küken"])
    assert np.array_equal(label, expected)
    assert "only a box" in result["notes"][0] and "polyline" in result["notes"][1]
    palette = open_dataset(run, "a").palette
    assert (palette.own, palette.spellings) == ({"crop": [250, 50, 83]}, {"crop": "Crop"})


def test_ellipses_and_boxes_turn_clockwise(run, root):
    shapes = '<ellipse label="Crop" cx="30" cy="20" rx="18" ry="6" rotation="30"/>'
    export(root, image("a.png", shapes + '<box label="Crop" xtl="5" ytl="11" xbr="55" ybr="29" rotation="30"/>'))
    along = (COLUMNS - 30) * np.cos(np.pi / 6) + (ROWS - 20) * np.sin(np.pi / 6)
    across = (ROWS - 20) * np.cos(np.pi / 6) - (COLUMNS - 30) * np.sin(np.pi / 6)
    expected = np.select([np.hypot(along / 18, across / 6) < 1, (abs(along) < 25) & (abs(across) < 9)], [1, IGNORE])
    assert (read(run, root)[1][0] == expected).mean() > 0.98


def test_a_project_has_a_folder_for_each_subset(run, root):
    body = image("a.png", square("Crop", 0, 0, 2), 'subset="Train"')
    body += image("a.png", square("Crop", 0, 0, 3), 'subset="Validation"')
    export(root, body, ["Train/a.png", "Validation/a.png"], f"<project>{LABELS}</project>")
    result, labels = read(run, root)
    assert result["splits"] == {"train": 1, "val": 1} and [label.sum() for label in labels] == [4, 9]


@pytest.mark.parametrize("as_tracks", [True, False])
def test_the_frames_of_a_video(run, root, as_tracks):
    shapes = [square("Crop", 0, 0, 2, 'frame="4"'), square("Crop", 0, 0, 3, 'frame="5" keyframe="0"')]
    tracks = track(*shapes, square("Crop", 0, 0, 3, 'frame="6" outside="1"'))
    images = "".join(image(f"frame_00000{number}", shape) for number, shape in enumerate([*shapes, ""], 4))
    export(root, tracks if as_tracks else images, [f"frame_00000{number}.PNG" for number in (4, 5, 6)])
    assert [label.sum() for label in read(run, root)[1]] == [4, 9, 0]


@pytest.mark.parametrize(("codec", "declared"), [("utf-16", "utf-8"), ("utf-8-sig", "utf-16"), ("cp1252", "cp1252")])
def test_the_file_reads_alike_however_it_was_saved(run, root, codec, declared):
    path = export(root, image("a.png", square("küken", 0, 0, 2)))
    path.write_text(path.read_text("utf-8").replace("utf-8", declared), codec, newline="\r\n")
    assert read(run, root)[0]["class_pixels"] == {"background": 2396, "crop": 0, "küken": 4}


def test_a_malformed_shape_costs_its_frame(run, root):
    broken = '<mask label="Crop" rle="1, 99999999999" left="0" top="0" width="3" height="2"/>'
    export(root, image("a.png", square("Crop", 0, 0, 2)) + image("b.png", broken), ["a.png", "b.png"])
    result, labels = read(run, root)
    assert len(labels) == 1 and "do not add up" in result["skipped"][0]["reason"]


@pytest.mark.parametrize(
    ("body", "cure"),
    [
        (image("a.png", '<box label="Crop" xtl="1" ytl="1" xbr="9" ybr="9"/>'), "Segmentation mask"),
        (image("other.png", square("Crop", 0, 0, 2)), "Save images"),
        (track(square("Crop", 0, 0, 2, 'frame="0"')), "CVAT for images"),
        ("<image>", "not valid XML"),
    ],
)
def test_what_cannot_be_read_names_the_cure(run, root, body, cure):
    export(root, body)
    with pytest.raises(DpclError, match=cure):
        read(run, root)


def test_the_reference_export(run, shared):
    result = prepare(run, "folder", shared / "cases/cvat-xml", workers=0)
    assert result["class_pixels"] == {"background": 3 * (64 * 48 - 336 - 192), "crop": 3 * 336, "weed": 3 * 192}
