import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from safetensors.torch import save_file

import dpcl_cli
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.engine.inference.probabilities import CoarseMap, Probabilities
from dpcl_cli.runs.files import hash_file
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import WEIGHTS, Version
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.choosing.ensemble_members import member_names
from dpcl_cli.stages.model import choose_model
from dpcl_cli.stages.versions.loading import load_segmenter
from tests.conftest import TINY, Dpcl
from tests.data.miniatures import photo, save
from tests.stages.test_videos import FRAMES, write_clip


def edit(run, name, change):
    file = run / "seg" / name / "stage.json"
    record = json.loads(file.read_text())
    change(record)
    file.write_text(json.dumps(record))


def enliven(run, number):
    """After four steps a segmenter gives one class everywhere, which would hide any mistake in an average."""
    version = Version(Run(run), "seg", number)
    network = load_segmenter(version)
    images = torch.from_numpy(np.stack([photo(seed) for seed in range(4)])).permute(0, 3, 1, 2) / 127.5 - 1
    torch.optim.swa_utils.update_bn([images], network)
    save_file({key: each.contiguous() for key, each in network.state_dict().items()}, version.path / WEIGHTS)
    edit(run, version.name, lambda record: record["files"].update({WEIGHTS: hash_file(version.path / WEIGHTS)}))


@pytest.fixture(scope="module")
def pair_original(trained_original, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    dpcl = Dpcl(shutil.copytree(trained_original, folder / "run"))
    own = "\n  ssdp: none\n  decoder: pyramid\n  weights: none"
    text = TINY.read_text().replace("\n  weights: none", own) + "predict: {height: 64, flip: true, fuse: false}\n"
    (folder / "second.yaml").write_text(text + "tta: {grey_levels: 9}\n")
    dpcl("train-seg", "--recipe", folder / "second.yaml")
    Run(dpcl.run).note("recipe", Run(trained_original).recipe)
    for number in (1, 2):
        enliven(dpcl.run, number)
    edit(dpcl.run, "v2", lambda record: record["result"]["classes"].reverse())
    return dpcl.run


@pytest.fixture
def pair(dpcl, pair_original):
    """v2 differs from v1 in its projector, corners, height, flip, fusion, adaptation and order of classes."""
    shutil.copytree(pair_original, dpcl.run)
    return dpcl


def plain_average(run, pixels, mode="none"):
    by_class, corners = {}, set()
    for name in ("v1", "v2"):
        model = choose_model(resolve(Run(run), overrides={"tta.mode": mode}), name)
        predictor = model.predictor()
        image, network = predictor.project([pixels]), predictor.network
        if mode != "none":
            steps = predictor.adapt(image, model.context.settings.tta)
            for _ in range(model.context.settings.tta.steps):
                image, network = next(steps)
        aligned = predictor.network.align_corners
        coarse = predictor.probabilities(image, network)
        planes = F.interpolate(coarse, pixels.shape[:2], mode="bilinear", align_corners=aligned)[0].numpy()
        for label, plane in zip(model.classes, planes, strict=True):
            by_class.setdefault(label, []).append(plane)
        corners.add(aligned)
    assert corners == {True, False}
    return np.argmax([np.mean(planes, 0) for planes in by_class.values()], 0)


@pytest.mark.parametrize(("count", "size"), [(1, (9, 7)), (5, (6, 8)), (19, (301, 403))])
def test_the_mean_is_that_of_torchs_resizing_and_comes_in_small_parts(count, size):
    torch.manual_seed(count)
    shapes = [((6, 8), True), ((11, 5), False), ((20, 31), True)]
    maps = [CoarseMap(torch.randn(2, count, *shape).softmax(1), aligned) for shape, aligned in shapes]
    mean = sum(F.interpolate(values, size, mode="bilinear", align_corners=aligned) for values, aligned in maps) / 3
    probabilities = Probabilities(maps, size)
    parts = list(probabilities.planes())
    torch.testing.assert_close(torch.cat(parts, 1), mean)
    torch.testing.assert_close(mean.gather(1, probabilities.argmax()[:, None].long())[:, 0], mean.amax(1))
    assert max(part.numel() for part in parts) <= 2**20


@pytest.mark.parametrize("mode", ["none", "c+e"])
def test_an_average_is_the_mean_of_its_members_own_probabilities(pair, mode):
    run, expected = dpcl_cli.open_run(pair.run), plain_average(pair.run, photo(0), mode)
    assert (run.model(" v2 + v1 ").segment(photo(0), tta=mode) == expected).mean() > 0.999
    first, second = (run.model(name).segment(photo(0), tta=mode) for name in ("v1", "v2"))
    assert (first == expected).mean() < 0.95 and (18 - second == expected).mean() < 0.95


def test_predict_and_tta_average_images_and_videos(pair):
    save(Path("a.png"), photo(0))
    result = pair(
        "predict", "a.png", write_clip("b.mkv", FRAMES[:2], 10, "ffv1", "bgr0"), "--seg", "v1+v2", "--frame-labels"
    )
    adapted = pair("tta", "a.png", "--seg", "v1+v2")
    assert result["seg"] == adapted["seg"] == "v1+v2"
    for file, pixels, mode in [
        (result["images"][0]["output"], photo(0), "none"),
        (f"{result['videos'][0]['output']}/000001.labels.png", FRAMES[1], "none"),
        (adapted["images"][0]["output"], photo(0), "c"),
    ]:
        assert (np.array(Image.open(file)) == plain_average(pair.run, pixels, mode)).mean() > 0.999


def test_the_evaluation_of_an_average_is_an_ordinary_version(pair):
    result = pair("evaluate", "--seg", "v1+v2", "--limit", 1)
    assert (result["seg"], result["protocol"], result["paper"]) == ("v1+v2", "full", None)
    city = result["targets"]["city"]
    root, image = Path(pair("status")["datasets"]["city"]["root"]), city["samples"][0]["image"]
    expected = plain_average(pair.run, np.array(Image.open(root / image)))
    labelled = np.array(Image.open(root / "labels" / Path(image).name)) != 255
    assert np.abs(np.sum(city["confusion"], 0) - np.bincount(expected[labelled], minlength=19)).sum() <= 4

    assert pair("evaluate", "--seg", "v2+v1", "--limit", 1) == result and "up to date" in pair.said
    status = pair("status")
    recorded = status["versions"][-1]
    assert recorded["inputs"] == {
        "ssdp:v1": "v1",
        "styles:v1": "v1",
        "seg:v1": "v1",
        "seg:v2": "v2",
        "target:city": "city",
    }
    assert recorded["settings"]["v2:predict.height"] == 64 and status["next"] == "dpcl evaluate"

    edit(pair.run, "v2", lambda record: record["recipe"]["values"].update({"predict.height": 56}))
    assert pair("evaluate", "--seg", "v1+v2", "--limit", 1)["version"] == "v2"
    page = Path(pair("report")["path"]).read_text()
    assert "seg/v1+v2" in page and "no projector" not in page


def test_no_frame_that_a_member_trained_on_is_scored(pair):
    def hold_out(name, frames):
        edit(pair.run, name, lambda record: record.update(held_out=frames))

    def scored():
        samples = pair("evaluate", "--seg", "v1+v2", "--targets", "town")["targets"]["town"]["samples"]
        return {sample["image"] for sample in samples}

    splits = open_dataset(Run(pair.run), "town").splits
    train, val = ([frame.image for frame in splits[name]] for name in ("train", "val"))
    hold_out("v2", [train[0], train[1], val[0]])
    assert scored() == {val[0]}
    hold_out("v1", [train[1], train[2]])
    assert scored() == {train[1]}
    hold_out("v1", [train[2]])
    assert "Every image of town was used for training" in pair.refuses(
        "evaluate", "--seg", "v1+v2", "--targets", "town"
    )


def test_a_member_may_come_from_a_run_with_a_plus_in_its_path(pair):
    shutil.copytree(pair.run, "v1+a")
    shutil.rmtree(pair.run / "seg" / "v2")
    assert member_names("v1+a:v2") == ["v1+a:v2"]
    assert member_names("v1+a:v1 + 3+v1+a:v2+b:v1") == ["v1+a:v1", "3", "v1+a:v2", "b:v1"]
    save(Path("a.png"), photo(0))
    assert pair("predict", "a.png", "--seg", "v1+v1+a:v2")["seg"] == "v1+v2"
    assert "seg/v2 is given twice" in pair.refuses("evaluate", "--seg", "v2+v1+a:v2")


def test_what_cannot_be_averaged_is_refused(pair):
    for seg in ("v1+", "+v1", "v1+ +v2"):
        assert "A version is missing" in pair.refuses("evaluate", "--seg", seg)
    assert "seg/v1 is given twice" in pair.refuses("evaluate", "--seg", "v1+v2+1")
    assert "no seg version 'v3'" in pair.refuses("evaluate", "--seg", "v1+v3")
    assert "--styles works with only one" in pair.refuses("evaluate", "--seg", "v1+v2", "--styles", "v1")
    assert "takes one segmenter" in pair.refuses("export", "--seg", "v1+v2")
    edit(pair.run, "v2", lambda record: record["result"].update(depth="stretch"))
    assert "16-bit and floating-point images differently" in pair.refuses("evaluate", "--seg", "v1+v2")
    edit(pair.run, "v2", lambda record: record["result"]["classes"].append("polyp"))
    assert "only one of them knows polyp" in pair.refuses("evaluate", "--seg", "v1+v2")
