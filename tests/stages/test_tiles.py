"""`--tiles`, `--bands` and GeoTIFFs, from `prepare` to every way of using a model."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import yaml
from PIL import Image
from rasterio.transform import Affine

import dpcl_cli
from dpcl_cli.data.files.scene_maps import SceneMap
from dpcl_cli.data.files.scenes import read_header
from dpcl_cli.data.files.videos import read_video
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.fingerprint import typical_size
from dpcl_cli.data.prepared.tiles import shared_limits, states_pixel_size
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.engine.training import step_cost
from dpcl_cli.progress import say_once
from dpcl_cli.runs.run import Run
from tests.conftest import TINY, Dpcl
from tests.data.geotiffs import TILED, UTM, write_geotiff
from tests.data.miniatures import save
from tests.stages.test_auto import AUTO
from tests.stages.test_videos import write_clip

CLASSES = ("--classes", "soil,crop,weed")
IN_WINDOWS = ("--set", "predict.max_pixels=16384")


def field(seed, rows=4, columns=4):
    """Five bands, of which the last three show the classes, and the label."""
    rng = np.random.default_rng(seed)
    label = np.kron(rng.integers(0, 3, (rows, columns)), np.ones((8, 8))).astype(np.uint8)
    values = np.dstack([label * 0, label * 0, 200 * np.eye(3)[label]]) + rng.integers(1, 50, (*label.shape, 5))
    return values.astype(np.uint8), label


def write_fields(root, sizes=((4, 4),) * 5, bands=slice(None), **options):
    for seed, size in enumerate(sizes):
        values, label = field(seed, *size)
        values[:4, :6] = 0
        write_geotiff(root / f"images/{seed}.tif", values[..., bands], **{"nodata": 0, **options})
        save(root / f"labels/{seed}.png", label)
    return root


@pytest.fixture(scope="module")
def tiled_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiled")
    dpcl, options = Dpcl(folder / "run"), ("--bands", "5,3,4", "--val-share", 0.2, "--recipe", TINY)
    dpcl("prepare", "folder", write_fields(folder / "fields"), *CLASSES, *options)
    dpcl("train-seg", "--tiles", "--set", "seg.crop.height=64")
    return dpcl.run


@pytest.fixture
def tiled(dpcl, tiled_original):
    """A run whose model takes bands 5, 3 and 4 of tiles, at twice their size."""
    shutil.copytree(tiled_original, dpcl.run)
    say_once.cache_clear()
    return dpcl


@pytest.fixture
def seen(monkeypatch):
    """The height and width of each input of a network."""
    sizes, original = [], Predictor.probabilities

    def probabilities(self, image, network):
        sizes.append(tuple(image.shape[2:]))
        return original(self, image, network)

    monkeypatch.setattr(Predictor, "probabilities", probabilities)
    return sizes


@pytest.fixture
def scene(tmp_path):
    values = field(9, 11, 13)[0]
    values[50:, :40] = 0
    return write_geotiff(tmp_path / "scenes/scene.tif", values, nodata=0, compress="lzw", **TILED), values


def test_a_scene_becomes_a_geotiff_with_its_no_data_and_areas(tiled, scene, seen):
    path, values = scene
    result = tiled("predict", path, save(Path("z.png"), values[..., :3]), "--bands", "3,2,1")
    assert [Path(image["input"]).name for image in result["images"]] == ["scene.tif", "z.png"]
    assert "geotiff" not in result["images"][1]
    seen.clear()

    result = tiled("predict", path, "--confidence-maps", *IN_WINDOWS)
    (image,), has_data = result["images"], values.any(2)
    assert max(map(max, seen)) == 64
    with rasterio.open(image["geotiff"]) as file, rasterio.open(image["confidence_geotiff"]) as confidence_file:
        classes, confidence = file.read(1), confidence_file.read(1)
        assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
        assert all(np.array_equal(each.dataset_mask() > 0, has_data) for each in (file, confidence_file))
    assert np.array_equal(Image.open(image["output"]), classes) and image["output"].endswith("scene.labels.png")
    assert np.array_equal(Image.open(image["confidence_map"]), confidence)
    assert image["confidence"] == pytest.approx(confidence[has_data].mean() / 255, abs=0.002)
    counts = np.bincount(classes[has_data], minlength=3)
    assert [*image["areas"].values()] == counts.tolist() and [*image["square_metres"].values()] == [*counts / 4]

    least = np.median(confidence[has_data]) / 255
    result = tiled("predict", path.parent, "--pick", 1, "--min-confidence", least, "--out", "sure", *IN_WINDOWS)
    (image,), (row,) = result["images"], csv.DictReader(Path(result["table"]).read_text().splitlines())
    sure = np.array(Image.open(image["output"])) != 255
    assert not sure[confidence < 255 * least].any() and sure[confidence > 255 * least].all()
    assert sum(float(row[f"{name} (m2)"]) for name in result["class_ids"]) == sure.sum() / 4


def test_python_and_evaluate_predict_a_scene_as_the_command_does(tiled, tmp_path):
    root = write_fields(tmp_path / "wide", [(10, 12)], nodata=None)
    (image,) = tiled("predict", root / "images/0.tif", *IN_WINDOWS)["images"]
    classes = np.array(Image.open(image["output"]))
    model = dpcl_cli.open_run(tiled.run).model(settings={"predict.max_pixels": 16384})
    with rasterio.open(root / "images/0.tif") as file:
        values = np.moveaxis(file.read(), 0, 2)
    assert np.array_equal(model.segment(values), classes)
    assert (model.probabilities(values).argmax(0) == classes).mean() > 0.99

    tiled("prepare", "folder", root, *CLASSES, "--bands", "5,3,4", "--val-share", 1)
    confusion = np.zeros((3, 3), int)
    np.add.at(confusion, (field(0, 10, 12)[1], classes), 1)
    assert tiled("evaluate", "--targets", "wide", *IN_WINDOWS)["targets"]["wide"]["confusion"] == confusion.tolist()


def test_a_model_remembers_its_factor_and_bands(tiled, scene, seen):
    path, values = scene
    for options, size in (((), (176, 208)), (("--height", 44), (44, 52)), (("--set", "predict.scale=0.5"), (44, 52))):
        tiled("predict", path, *options)
        assert seen[-1] == size
    assert "--set predict.scale=2 " in tiled.said
    assert "Leave out --height" in tiled.refuses("predict", path, "--height", 44, "--tiles")

    model, chosen = dpcl_cli.open_run(tiled.run).model, values[..., [4, 2, 3]]
    assert np.array_equal(
        model().probabilities(values), model(settings={"predict.bands": "1,2,3"}).probabilities(chosen)
    )
    tiled.refuses("predict", rgb := save(Path("rgb.png"), chosen))
    assert "--bands 1,2,3" in tiled.invoke("predict", rgb).stderr

    tiled("train-seg", "--from", "v1")
    seen.clear()
    tiled("predict", path, "--seg", "v1+v2")
    assert seen == [(176, 208)] * 2
    tiled("train-seg")
    assert "Add --tiles" in tiled.refuses("predict", path, "--seg", "v1+v3")
    tiled("predict", path, "--seg", "v1+v3", "--tiles", *IN_WINDOWS)


def test_a_target_without_the_models_bands_gets_a_command_that_works(tiled, tmp_path):
    tiled("prepare", "folder", write_fields(tmp_path / "rgb", bands=slice(2, 5)), *CLASSES, "--val-share", 1)
    tiled.follows("evaluate", "--targets", "rgb")
    assert tiled("evaluate", "--targets", "rgb")["targets"]["rgb"]["images"] == 5


def test_a_stopped_scene_leaves_nothing(tiled, scene, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SceneMap, "append", stop)
    assert tiled.invoke("predict", scene[0], *IN_WINDOWS).exit_code == 130
    assert not any(Path("predictions").iterdir())


def test_results_are_replaced_and_a_users_file_is_not(tiled, scene):
    first, again = (tiled("predict", scene[0].parent, "--out", scene[0].parent / "out")["images"] for _ in range(2))
    assert first == again and len(first) == 1
    shutil.copy(scene[0], "scene.labels.tif")
    assert tiled("predict", scene[0], "--out", ".")["images"][0]["geotiff"] == "scene.tif.labels.tif"


def test_unread_bands_are_noted_and_no_data_is_not_trained_on(dpcl, tmp_path):
    root = write_fields(tmp_path / "four", bands=slice(1, 5), photometric="minisblack")
    notes = " ".join(dpcl("prepare", "folder", root, *CLASSES, "--val-share", 0)["notes"])
    assert "1 extra band" in notes and "--bands" in notes and "no data" in notes
    before = open_dataset(Run.at(dpcl.run), "four")

    (root / "dataset.yaml").write_text("bands: [4, 2, 3]")
    assert "band" not in " ".join(dpcl("prepare", "folder", root, *CLASSES, "--val-share", 0)["notes"])
    dataset, (values, label) = open_dataset(Run.at(dpcl.run), "four"), field(0)
    values[:4, :6], label[:4, :6], frame = 0, 255, dataset.training_frames()[0]
    assert np.array_equal(dataset.read_image(frame), values[..., [4, 2, 3]]) and dataset.hash != before.hash
    assert np.array_equal(dataset.read_label(frame), label)
    for wrong in ("1,2", "0,1,2", "r,g,b", "1,2,5"):
        assert "--bands" in dpcl.refuses("prepare", "folder", root, *CLASSES, "--bands", wrong)


def test_auto_takes_georeferenced_frames_for_tiles_unless_told_otherwise(dpcl, tmp_path, monkeypatch, seen):
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    dpcl("prepare", "folder", write_fields(tmp_path / "fields", bands=slice(2, 5)), *CLASSES)
    dpcl("train-seg", *AUTO, "--steps", 1)
    plan = yaml.safe_load((dpcl.run / "auto.yaml").read_text())
    assert "--no-tiles" in dpcl.said and plan["seg"]["tiles"] and "height" not in plan["predict"]
    dpcl("train-seg", "--no-tiles")
    assert "Planning again" in dpcl.said

    # The second model is made to look like an earlier release's, which did not record its source's size.
    record = json.loads((path := dpcl.run / "seg/v2/stage.json").read_text())
    del record["result"]["source_height"]
    path.write_text(json.dumps(record))
    height = record["settings"]["seg.crop.height"]
    for side, options, seen_side, warns in (
        (8, (), height, False),
        (16, (), height, True),
        (16, ["--tiles"], 4 * height, False),
    ):
        dpcl("predict", save(Path("mosaic.png"), field(0, side, side)[0][..., 2:]), *options)
        assert seen[-1] == (seen_side, seen_side) and ("add --tiles" in dpcl.said) == warns

    # Larger tiles that are not georeferenced keep the factor of the model that they fine-tune.
    save(Path("large/images/0.png"), field(0, 16, 16)[0][..., 2:])
    save(Path("large/labels/0.png"), field(0, 16, 16)[1])
    dpcl("prepare", "folder", "large", *CLASSES, "--val-share", 0)
    dpcl("train-seg", "--from", "v2", "--source", "large", "--tiles", "--steps", 1)
    dpcl("predict", "mosaic.png")
    assert seen[-1] == (4 * height, 4 * height)
    dpcl("train-seg", *AUTO, "--source", "fields,large", "--steps", 1)
    assert "--no-tiles" in dpcl.said


@pytest.fixture
def inputs(monkeypatch):
    """Each frame that a model is given."""
    frames, original = [], Predictor.project

    def project(self, own, height=None):
        frames.extend(own)
        return original(self, own, height)

    monkeypatch.setattr(Predictor, "project", project)
    return frames


def test_drafts_keep_no_data_and_the_models_bands_through_a_second_round(tiled, scene, inputs):
    (path, values), draft = scene, ("--format", "labelme", "--pick", 1)
    (plain,), (entry,) = tiled("predict", path)["images"], tiled("predict", path, *draft)["images"]
    assert entry["areas"] == plain["areas"] and entry["confidence"] == pytest.approx(plain["confidence"])
    tiled("prepare", "folder", "drafts")
    drafts = open_dataset(Run.at(tiled.run), "drafts").with_bands((5, 3, 4))
    (frame,) = drafts.scoring_frames()
    assert np.array_equal(drafts.read_image(frame), values[..., [4, 2, 3]])
    assert np.array_equal(drafts.read_label(frame) != 255, values.any(2))

    tiled("train-seg", "--from", "v1", "--source", "drafts", "--steps", 1)
    tiled("predict", path, "--set", "predict.scale=1")
    assert np.array_equal(inputs[-1], values[..., [4, 2, 3]])
    assert "bands 5,3,4" in tiled.said and "predict.scale=2 " in tiled.said

    Path(entry["output"]).unlink()
    other = write_geotiff(path.with_name("other.tif"), field(3)[0])
    picked = tiled("predict", path.parent, "--format", "labelme", "--pick", 2)["images"]
    assert [image["input"] for image in picked] == [str(other)]


def test_a_videos_frames_get_the_models_bands(tiled, inputs):
    write_clip(clip := "clip.mp4", [field(0)[0][..., 2:]])
    with read_video(Path(clip)) as video:
        (frame,) = video.frames(1)
    for options in ((), ("--pick", 1), ("--format", "masks")):
        tiled("predict", clip, "--bands", "3,1,1", *options)
    assert len(inputs) == 4 and all(np.array_equal(each, frame.pixels[..., [2, 0, 0]]) for each in inputs)
    assert "clip.mp4: it has 3 band(s)" in tiled.invoke("predict", clip).stderr


def test_a_uniform_deep_tile_looks_the_same_in_training_alone_and_in_its_scene(dpcl, tmp_path, inputs, monkeypatch):
    rng = np.random.default_rng(0)
    tiles = [rng.integers(100, high, (32, 32, 3), np.int16) for high in (140, 4000, 4000)]
    for number, tile in enumerate(tiles):
        write_geotiff(tmp_path / f"lake/images/{number}.tif", tile)
        save(tmp_path / f"lake/labels/{number}.png", field(number)[1])
    cropped, original = [], Crop.of_image
    monkeypatch.setattr(Crop, "of_image", lambda self, image: cropped.append(image) or original(self, image))
    dpcl("prepare", "folder", "lake", *CLASSES, "--val-share", 0, "--recipe", TINY)
    dpcl("train-seg", "--tiles", "--ssdp", "none", "--steps", 2, "--set", "val_share=0")
    in_training = min(cropped, key=np.max)
    assert abs(in_training - (tiles[0] - 100) / 3900 * 255).max() < 1

    inputs.clear()
    dpcl("predict", "lake/images/0.tif", write_geotiff(Path("scene.tif"), np.hstack(tiles)))
    dpcl_cli.open_run(dpcl.run).model().segment(tiles[0])
    assert len(inputs) == 3 and all(np.array_equal(each[:, :32], in_training) for each in inputs)
    assert "its own" not in dpcl.said

    for other_units in (tiles[1] / 10_000, tiles[1] + 10_000):
        dpcl("predict", write_geotiff(Path("scene.tif"), other_units))
        assert abs(inputs[-1] - (tiles[1] - 100) / 3900 * 255).max() < 2 and "its own" in dpcl.said


def test_sources_and_targets_of_another_resolution_are_matched_or_get_a_warning(tiled, tmp_path, monkeypatch):
    coarse = write_fields(tmp_path / "coarse", [(5, 5)] * 2, transform=Affine(1, 0, 0, 0, -1, 0))
    tiled("prepare", "folder", coarse, *CLASSES, "--bands", "5,3,4")
    tiled("evaluate", "--targets", "coarse")
    assert "predict.scale=4 " in tiled.said
    scales, original = {32: [], 40: []}, Crop.of_image
    monkeypatch.setattr(Crop, "of_image", lambda self, im: scales[len(im)].append(self.scale) or original(self, im))
    fixed = ("--set", "seg.crop.min_scale=1", "--set", "seg.crop.max_scale=1")
    tiled("train-seg", "--from", "v1", "--source", "fields,coarse", "--steps", 2, *fixed)
    assert ({*scales[32]}, {*scales[40]}) == ({2}, {4})


def test_a_model_that_was_trained_at_a_factor_predicts_at_it_without_tiles(trained, seen):
    trained("train-seg", "--set", "seg.crop.scale=2", "--steps", 1)
    validated = seen[-1]
    trained("predict", save(Path("a.png"), field(0)[0][..., 2:]))
    height, width = typical_size(open_dataset(Run.at(trained.run), "town"))
    assert (validated, seen[-1]) == ((2 * height, 2 * width), (64, 64))


@pytest.mark.parametrize(("name", "beside"), [("a.tif", "a.tfw"), ("a.jpg", "a.JGW"), ("a.png", "a.pngw")])
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_places_the_result_where_gdal_places_the_image(tiled, name, beside):
    Image.fromarray(field(0)[0][..., 2:]).save(name)
    Path(beside).write_bytes(b"0.5\r\n0.1\r\n0.2\r\n-0.4\r\n500000.25\r\n4e6\r\n")
    (image,) = tiled("predict", name, "--bands", "1,2,3")["images"]
    with rasterio.open(name) as given, rasterio.open(image["geotiff"]) as result:
        assert result.transform.almost_equals(given.transform) and given.transform.a == 0.5
    assert "no coordinate system" in tiled.said and "square_metres" not in image
    Path(beside).write_text("not numbers")
    assert read_header(Path(name)).georeference is None


@pytest.mark.parametrize(
    ("options", "states"),
    [
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.3}}, True),
        ({"imagej": True, "resolution": (3, 3), "metadata": {"unit": "um"}}, True),
        ({"ome": True}, False),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, False),
    ],
)
def test_a_microscopes_scale_is_evidence_of_tiles_that_keep_their_own_stretch(dpcl, tmp_path, options, states):
    values, label = field(0)
    (tmp_path / "cells/images").mkdir(parents=True)
    tifffile.imwrite(tmp_path / "cells/images/0.tif", values[..., 2] * np.uint16(8), **options)
    save(tmp_path / "cells/labels/0.png", label)
    dpcl("prepare", "folder", "cells", *CLASSES, "--val-share", 0)
    dataset = open_dataset(Run.at(dpcl.run), "cells")
    assert states_pixel_size(dataset) == states and dataset.depth == "stretch" and shared_limits(dataset) is None
