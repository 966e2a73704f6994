"""predict, project and tta on files, and the Python interface."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image

import dpcl_cli
from tests.data.miniatures import photo, save


def pixels_of(file):
    return np.array(Image.open(file))


def test_a_photo_gives_the_same_classes_however_it_was_saved(trained):
    rgb, turned = photo(0, (33, 47)), Image.Exif()
    turned[ExifTags.Base.Orientation] = 6
    save(Path("in/plain.png"), rgb)
    save(Path("in/deep/ALPHA.PNG"), np.dstack([rgb, np.full((33, 47), 255, np.uint8)]))
    save(Path("in/16 bit é.png"), rgb.astype(np.uint16) * 257)
    save(Path("in/turned.png"), np.rot90(rgb), exif=turned)
    save(Path("in/cmyk.tiff"), Image.fromarray(rgb).convert("CMYK"))
    save(Path("in/web.webp"), rgb, lossless=True)
    outputs = [Image.open(image["output"]) for image in trained("predict", "in")["images"]]
    assert [(output.mode, output.size) for output in outputs] == [("P", (47, 33))] * 6
    assert len({output.tobytes() for output in outputs}) == 1


@pytest.mark.parametrize("command", ["predict", "project", "tta"])
def test_names_never_collide_and_a_bad_file_stops_nothing(trained, command):
    names = ["a/x.png", "a/x.jpg", "b/x.png", "a/x.labels.png", "a/x.projected.png", "a/x.after.png"]
    originals = {name: save(Path(name), photo(number)).read_bytes() for number, name in enumerate(names)}
    Path("a/broken.png").write_bytes(originals["a/x.png"][:200])
    result = trained.invoke(command, "a/broken.png", *names, "--out", ".", "--json")
    document = json.loads(result.stdout)
    assert result.exit_code == 2
    assert [failure["input"] for failure in document["failed"]] == ["a/broken.png"]
    assert [image["input"] for image in document["images"]] == names
    assert len({image["output"] for image in document["images"]} - set(names)) == 6
    assert all(Image.open(image["output"]).size == (80, 48) for image in document["images"])
    assert {name: Path(name).read_bytes() for name in names} == originals


def test_results_inside_the_input_folder_are_not_taken_for_input(trained):
    save(Path("photos/x.png"), photo(0))
    assert trained("predict", "photos", "--out", "photos/out") == trained("predict", "photos", "--out", "photos/out")


def test_tta_reports_what_changed(trained):
    (image,) = trained("tta", save(Path("x.png"), photo(0)), "--mode", "e", "--set", "tta.grey_levels=20")["images"]
    changed = pixels_of(image["before"]) != pixels_of(image["output"])
    assert 0 < image["changed_percent"] == pytest.approx(100 * changed.mean())


def test_missing_input_is_refused(prepared):
    assert "no file or folder" in prepared.refuses("project", "nothing.png")
    assert "no finished segmenter" in prepared.refuses("predict", "town")
    assert "either images" in prepared.refuses("tta")
    assert not (prepared.run / "ssdp").exists()


def test_the_python_interface_gives_what_the_commands_write(trained):
    file, run = save(Path("x.png"), photo(0)), dpcl_cli.open_run(trained.run)
    model = run.model(run.segmenters[-1])
    for image in (Image.open(file), photo(0), photo(0) / 255):
        np.testing.assert_array_equal(model.project(image), pixels_of(trained("project", file)["images"][0]["output"]))
    written = Image.open(trained("predict", file, "--tta", "c")["images"][0]["output"])
    np.testing.assert_array_equal(model.colors[model.segment(photo(0), tta="c")], written.convert("RGB"))
    with pytest.raises(dpcl_cli.DpclError, match="no run"):
        dpcl_cli.open_run("nowhere")


def test_a_users_file_with_a_results_name_is_kept(trained):
    save(Path("photos/x.jpg"), photo(0))
    own = save(Path("photos/x.labels.png"), photo(1)).read_bytes()
    assert trained("predict", "photos/x.jpg", "--out", "photos")["images"][0]["output"] == "photos/x.jpg.labels.png"
    assert Path("photos/x.labels.png").read_bytes() == own


def test_a_result_that_cannot_be_named_stops_nothing(trained):
    files = [save(Path(f"{stem}.png"), photo(0)) for stem in ("a" * 250, "z")]
    document = json.loads(trained.invoke("predict", *files, "--json").stdout)
    assert [[entry["input"] for entry in document[key]] for key in ("failed", "images")] == [
        [str(file)] for file in files
    ]
