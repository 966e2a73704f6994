"""What the paper's recipes take over from the authors' code, and runs that began without it."""

import json
import signal
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.config import Geometric, Seg
from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.recipes import load_recipe, settings_from
from dpcl_cli.settings import paper_recipes, precedence
from tests.conftest import TINY, Dpcl
from tests.data.miniatures import write_gtav
from tests.faults.test_faults import after_step


def test_a_centred_crop_is_drawn_around_its_point_then_clamped_and_pads_evenly():
    settings, rng = Geometric(size=20, min_scale=1, max_scale=1, centred=True), np.random.default_rng(0)
    crops = [Crop.draw((10, 100), settings, rng, (3, 5)) for _ in range(2100)]
    lefts = Counter(crop.left for crop in crops)
    assert {crop.top for crop in crops} == {-5}
    assert sorted(lefts) == [0, 1, 2, 3, 4, 5]
    assert lefts[0] == pytest.approx(1600, abs=80)  # 16 of the 21 corners from -15 to 5


@pytest.mark.parametrize(("size", "points"), [((1052, 1914), {(5, 5)}), ((1000, 1914), {(5, 5), (5, 1500), (999, 5)})])
def test_only_whole_tiles_give_centroids_if_there_are_any(size, points):
    frame = SimpleNamespace(
        height=size[0], width=size[1], centroids=np.array([[0, 5, 5], [0, 5, 1500], [0, 999 + size[0] // 1024 * 40, 5]])
    )
    dataset = SimpleNamespace(training_frames=lambda: [frame], stuff=(), classes=("a",), palette=Palette(["a"]))
    sampler = SegmenterSamples(dataset, Seg(whole_tiles=True, class_uniform_share=1), 0, [0]).sampler
    assert {sampler(number)[1] for number in range(40)} == points


def test_bicubic_is_pillows():
    pixels = np.random.default_rng(0).integers(0, 256, (50, 90, 3), np.uint8)
    assert (resize_image(pixels, (20, 33), bicubic=True) == np.asarray(Image.fromarray(pixels).resize((33, 20)))).all()


@pytest.mark.parametrize(("name", "steps"), [("gtav-mobilenetv2", 105_000), ("cityscapes-resnet50", 120_000)])
def test_the_papers_recipes_follow_the_release(name, steps):
    settings = settings_from(load_recipe(name).values)
    assert settings.ssdp.steps == steps
    assert (
        settings.ssdp.bicubic and settings.seg.whole_tiles and settings.seg.crop.centred and settings.evaluate.bicubic
    )


def test_other_sources_keep_the_defaults(dpcl):
    assert not dpcl("settings")["settings"]["seg.whole_tiles"]


@pytest.mark.parametrize("named", [("--recipe", "gtav-shufflenetv2"), ()])
def test_a_training_begun_without_them_resumes_by_the_same_command(dpcl, tmp_path, monkeypatch, named):
    small = [f"{key}={json.dumps(value)}" for key, value in load_recipe(str(TINY)).values.items()]
    command = ["train-seg", *named, *(word for each in small for word in ("--set", each))]
    dpcl("prepare", "gtav", write_gtav(tmp_path / "gtav"))
    with monkeypatch.context() as patch, after_step(4, lambda *_: signal.raise_signal(signal.SIGTERM)):
        patch.setattr(precedence, "as_begun", lambda recipe, _: paper_recipes.without_release_details(recipe))
        assert dpcl.invoke(*command).exit_code == 143
    assert dpcl(*command)["version"] == "v1"
    assert "Resuming from step 4" in dpcl.said
    assert [each["version"] for each in dpcl("status")["versions"]] == ["v1"] * 3
    assert dpcl("settings", *named)["settings"]["ssdp.steps"] == 120_000

    fresh = Dpcl(tmp_path / "fresh")
    fresh("prepare", "gtav", tmp_path / "gtav")
    fresh("cluster-styles", "--ssdp", f"{dpcl.run}:v1", *command[1:])
    assert fresh("settings", *named)["settings"]["seg.whole_tiles"]
