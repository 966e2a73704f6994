import itertools
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import timm
import yaml
from safetensors.torch import save_file

import dpcl_cli
from dpcl_cli.data.prepared.fingerprint import Fingerprint, areas_and_outlines
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.training import step_cost, step_timer
from dpcl_cli.engine.training.step_cost import StepCost
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.recipes import settings_from
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.auto import budget, light_rules, rules, start
from dpcl_cli.stages.model import choose_model
from dpcl_cli.stages.training.trials import try_stage
from tests.conftest import TINY
from tests.data.miniatures import photo, write_folder
from tests.faults.test_faults import after_step

SMALL = ("--backbone", "timm:test_resnet", "--weights", "none", "--set", "seg.crop.size=32", "--set", "ssdp.steps=2")
AUTO = ("--recipe", "auto", *SMALL)


@pytest.fixture
def farm(dpcl, tmp_path, monkeypatch):
    """A dataset without a split, on a machine whose trial steps take a second."""
    monkeypatch.setattr(budget, "try_stage", lambda *_: StepCost(1, 100, 3 * 10**9, 10**9))
    dpcl.summary = dpcl("prepare", "folder", write_folder(tmp_path / "farm", flat=True, splits={"val": range(10)}))
    return dpcl


@pytest.fixture
def ticking(monkeypatch):
    """Each step takes `ticking.seconds` by the training's clock."""

    class Time:
        now, seconds = 0, 1

        def perf_counter(self):
            return self.now

    def step(*arguments):
        time.now += time.seconds
        return original(*arguments)

    time, original = Time(), Trainer.step
    monkeypatch.setattr(step_timer, "time", time)
    monkeypatch.setattr(Trainer, "step", step)
    return time


def plan_of(dpcl, name="auto.yaml"):
    return yaml.safe_load((dpcl.run / name).read_text())


def test_a_folder_without_a_split_goes_to_a_model_that_is_scored_on_unseen_frames(farm, monkeypatch):
    monkeypatch.setattr(budget, "try_stage", try_stage)
    monkeypatch.setattr(step_cost, "MAX_STEPS", 2)
    assert farm.summary["next"] == farm("status")["next"] == "dpcl run --recipe auto --minutes 10"
    first = farm("run", *AUTO, "--minutes", 0.02)
    assert first["targets"]["farm"]["images"] == 1 == farm("evaluate")["targets"]["farm"]["images"]
    assert farm("cluster-styles")["frames"] == 9
    assert farm("run", *AUTO, "--minutes", 0.02) == farm("run", "--recipe", "auto") == farm("run") == first
    assert "Planning" not in farm.said and [file.name for file in farm.run.glob("*.yaml")] == ["auto.yaml"]


@pytest.mark.parametrize("seconds", [0.7, 2.5])
def test_the_budget_holds_when_the_pace_differs_from_the_trial_and_across_a_stop(farm, ticking, seconds):
    ticking.seconds = seconds
    with after_step(13, lambda *_: signal.raise_signal(signal.SIGTERM)):
        assert farm.invoke("train-seg", *AUTO, "--minutes", 1).exit_code == 143
    steps = farm("train-seg")["steps"]
    assert "Resuming from step 13" in farm.said
    minutes_left = float(farm.said.split("Training seg/v1 for another ")[1].split()[0])
    assert minutes_left == pytest.approx(1 - 15 * seconds / 60, abs=0.12)
    assert ticking.now == pytest.approx(60, rel=0.15) and steps + 2 == round(ticking.now / seconds)


def test_an_edited_plan_counts_and_other_options_get_a_plan_of_their_own(farm, ticking):
    farm("train-seg", *AUTO, "--minutes", 0.2)
    edited = plan_of(farm)
    edited["seg"]["steps"], ticking.seconds = 21, 9
    (farm.run / "auto.yaml").write_text(yaml.safe_dump(edited))
    assert farm("train-seg", *AUTO, "--minutes", 0.2)["steps"] == 21
    assert farm("train-seg", *AUTO, "--steps", 3, "--set", "seg.crop.height=24")["steps"] == 3
    assert (plan_of(farm), plan_of(farm, "auto-2.yaml")["predict"]["height"]) == (edited, 24)
    assert farm("train-seg", *AUTO, "--minutes", 0.2)["version"] == "v2"


def test_a_larger_frame_is_predicted_at_the_scale_that_the_model_knows(farm):
    farm("train-seg", *AUTO, "--steps", 8, "--set", "seg.crop.height=48")
    run, image = dpcl_cli.open_run(farm.run), photo(0)
    large = image.repeat(3, 0).repeat(3, 1)
    agreement = [
        (model.segment(large)[1::3, 1::3] == model.segment(image)).mean()
        for model in (run.model(), run.model(settings={"predict.height": None}))
    ]
    assert agreement[0] > 0.999 > agreement[1]


def test_a_later_plan_keeps_the_source_and_options_and_no_model_is_scored_on_what_it_saw(farm, tmp_path):
    farm("run", *AUTO, "--steps", 1, "--seed", 3)
    (seen,) = farm("run")["targets"]["farm"]["samples"]
    farm("prepare", "folder", write_folder(tmp_path / "camera"))
    farm("prepare", "folder", tmp_path / "farm", "--val-share", 0.5)
    assert [each["image"] for each in farm("evaluate", "--targets", "farm")["targets"]["farm"]["samples"]] == [
        seen["image"]
    ]
    assert farm("run")["versions"]["seg"] == "v2" and "farm has changed" in farm.said
    assert (plan_of(farm, "auto-2.yaml")["source"], plan_of(farm, "auto-2.yaml")["seg"]["weights"]) == ("farm", "none")
    assert "cannot be fetched" in farm.refuses("run", "--recipe", "auto", *SMALL[:2], "--steps", 1)


def test_each_model_is_predicted_at_its_own_height_unless_its_plan_says_otherwise(farm):
    def height(seg):
        return choose_model(resolve(Run(farm.run)), seg).context.settings.predict.height

    farm("train-seg", *AUTO, "--steps", 1)
    farm("train-seg", "--set", "seg.crop.height=50")
    Path("auto.yaml").write_text((farm.run / "auto.yaml").read_text().replace("height: 37", "height: 60"))
    farm("train-seg", "--recipe", "auto")
    assert [height(seg) for seg in "123"] == [37, 50, 60]
    (farm.run / "auto.yaml").write_text(yaml.safe_dump(plan_of(farm) | {"predict": {"height": None}}))
    assert [height(seg) for seg in "123"] == [None, None, 60]


def test_without_minutes_the_length_is_chosen_and_said(farm):
    with after_step(1, lambda *_: signal.raise_signal(signal.SIGTERM)):
        assert "Planning for 9 minutes" in farm.invoke("run", *AUTO).stderr  # 500 steps of a second


def test_a_gpu_gets_the_batch_that_fits(farm, monkeypatch):
    monkeypatch.setattr(Compute, "free_gpu_bytes", 12 * 10**9)
    farm("train-seg", *AUTO, "--steps", 1)
    assert plan_of(farm)["seg"]["batch_size"] == 8  # a gigabyte a crop, in four fifths of twelve, less one


@pytest.mark.parametrize(("speed", "kept"), [(1.5, True), (1.05, False)])
def test_a_long_run_compiles_only_if_that_wins(farm, monkeypatch, speed, kept):
    monkeypatch.setattr(Compute, "free_gpu_bytes", 10**10)
    monkeypatch.setattr(
        budget, "try_stage", lambda context, *_: StepCost(speed**context.settings.runtime.compile, 9, 0, 0)
    )
    # Not a real signal, which a shell's background job ignores.
    monkeypatch.setattr("dpcl_cli.stages.pipeline.train_seg", lambda _: signal.default_int_handler(signal.SIGINT, None))
    farm.invoke("run", *AUTO, "--minutes", 120)
    assert plan_of(farm)["runtime"]["compile"] == kept


def test_the_backbone_is_found_from_the_weights_or_the_way_on_is_named(farm, monkeypatch):
    monkeypatch.setattr(start, "KNOWN_BACKBONES", ("timm:test_convnext", "timm:test_resnet"))
    monkeypatch.setattr(
        rules, "backbone", lambda _: rules.Choice("backbone", "", "", {"seg.backbone": "timm:test_resnet"})
    )
    assert "--weights FILE" in farm.refuses("run", "--recipe", "auto")
    Path("other.safetensors").write_text("damaged")
    assert "--backbone" in farm.refuses("run", "--recipe", "auto", "--weights", "other.safetensors")
    save_file(timm.create_model("test_resnet").state_dict(), "w é.safetensors")
    farm("train-seg", "--recipe", "auto", "--weights", "w é.safetensors", "--steps", 1, *SMALL[4:])
    seg = plan_of(farm)["seg"]
    assert (seg["backbone"], seg["frozen_stages"], seg["weights"]) == (
        "timm:test_resnet",
        3,
        str(Path("w é.safetensors").resolve()),
    )


def test_misuse_is_refused(farm):
    assert "--recipe auto" in farm.refuses("run", "--minutes", 5) and "--recipe auto" in farm.refuses("train-seg")
    assert "no plan yet" in farm.refuses("train-ssdp", "--recipe", "auto")
    assert "--minutes" in farm.refuses("run", "--recipe", "auto", "--minutes", "nan")
    Path("mine.yaml").write_text("extends: auto")
    assert "auto.yaml" in farm.refuses("run", "--recipe", "mine")


def test_a_hopeless_training_says_so_once(prepared, ticking):
    ticking.seconds = 40_000
    prepared("train-seg", "--recipe", TINY, "--ssdp", "none", "--set", "seg.crop.size=128")
    assert (
        prepared.said.count("will take 33.3 hours") == 1
        and "far larger than the images of town (80×48)" in prepared.said
    )
    ticking.seconds = 20_000
    prepared("train-seg")
    assert "Warning" not in prepared.said


@pytest.mark.parametrize("degrees", [0, 20, 45])
def test_a_bands_thickness_is_its_width(degrees):
    rows, columns = np.mgrid[-200:200, -200:200]
    distance = rows * np.cos(np.radians(degrees)) + columns * np.sin(np.radians(degrees))
    areas, outlines = areas_and_outlines((np.abs(distance - 0.4) < 3).astype(np.uint8), 2)
    assert 2 * areas[1] / outlines[1] == pytest.approx(6, rel=0.3)


STREETS = Fingerprint(500, 1000, 2000, (0.01, *[0.09] * 11), (8, 10, 12, *[40] * 8))
SMALL_STREETS = replace(STREETS, height=250, width=500)
CELLS = Fingerprint(50, 300, 300, (0.7, 0.3), (20,))
VESSELS = Fingerprint(20, 600, 600, (0.99, 0.01), (3,))
MOSAICS = Fingerprint(2, 10_000, 10_000, (0.9, 0.1), (4,), is_tiles=True)
SMALL_TILES = replace(MOSAICS, height=64, width=64)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        (rules.backbone(is_pretrained=False), {"backbone": "timm:tiny_vit_5m_224"}),
        (rules.backbone(is_pretrained=True), {"backbone": "facebook/dinov2-small"}),
        (rules.tuning((14,) * 12, True, True), {"adapter_rank": 32, "frozen_stages": None}),
        (rules.tuning((2, 4, 8, 16, 32), False, True), {"adapter_rank": 0, "frozen_stages": 3}),
        (rules.tuning((4, 8, 16, 32), True, False), {"adapter_rank": None, "frozen_statistics": False}),
        (rules.crop(STREETS, on_gpu=True, is_hurried=False), {"crop.size": 448}),
        (rules.crop(CELLS, on_gpu=True, is_hurried=False), {"crop.size": 224}),
        (rules.crop(STREETS, on_gpu=False, is_hurried=True), {"crop.size": 112}),
        (rules.scale(STREETS, 224, on_gpu=False), {"crop.height": 500}),  # 12 pixels become 6
        (rules.scale(CELLS, 224, on_gpu=False), {"crop.height": 256}),  # 8/7 of the crop
        (rules.scale(VESSELS, 224, on_gpu=False), {"crop.height": 600}),
        (rules.decoder(STREETS, 500, on_gpu=False), {"detail_width": 0}),
        (rules.decoder(VESSELS, 600, on_gpu=False), {"detail_width": 32}),
        (rules.balance(STREETS, is_detailed=False), {"class_balance": 0.5, "class_uniform_share": 1, "dice_weight": 1}),
        (rules.balance(CELLS, is_detailed=False), {"class_balance": 0, "dice_weight": 1}),
        (rules.balance(VESSELS, is_detailed=True), {"class_balance": 0, "dice_weight": 1}),
        (rules.jitter(STREETS, 1000), {"photometric.noise_variance": 0.005, "photometric.hue": 0.05}),
        (rules.jitter(STREETS, 500), {"photometric.noise_variance": 0.0003, "photometric.hue": 0.05}),
        (rules.jitter(CELLS, 256), {"photometric.noise_variance": 0.005, "photometric.hue": 0.1}),
        (rules.contrast(CELLS, on_gpu=False), {"contrast.pp_weight": 5, "contrast.pc_weight": 1}),
        (rules.contrast(STREETS, on_gpu=True), {"contrast.pp_weight": 1, "contrast.pc_weight": 0.2}),
        (rules.contrast(STREETS, on_gpu=False), {"contrast.pp_weight": 0, "contrast.pc_weight": 0}),
        (light_rules.scale(STREETS, 224, on_gpu=False), {"crop.height": 500}),  # no class may vanish
        (light_rules.scale(SMALL_STREETS, 224, on_gpu=False), {"crop.height": 346}),  # 240,000 pixels
        (light_rules.scale(CELLS, 224, on_gpu=False), {"crop.height": 300}),  # 20 pixels stay 20
        (light_rules.scale(VESSELS, 224, on_gpu=False), {"crop.height": 600}),
        (light_rules.scale(MOSAICS, 224, on_gpu=False), {"crop.scale": 1, "crop.height": None}),
        (rules.scale(MOSAICS, 224, on_gpu=False), {"crop.scale": 1, "crop.height": None}),
        (rules.crop(SMALL_TILES, on_gpu=False, is_hurried=False), {"crop.size": 112}),
        (light_rules.scale(SMALL_TILES, 112, on_gpu=False), {"crop.scale": 2}),
        (light_rules.decoder(STREETS, 500), {"decoder": "light", "detail_width": 0}),
        (light_rules.decoder(VESSELS, 600), {"decoder": "light", "detail_width": 32}),
        (light_rules.tuning(CELLS, 300, 12, is_hurried=False, given={}), {"frozen_stages": 8, "adapter_rank": 16}),
        (light_rules.tuning(CELLS, 300, 12, is_hurried=True, given={}), {"frozen_stages": 12, "adapter_rank": 0}),
        (light_rules.tuning(STREETS, 500, 12, is_hurried=False, given={}), {"frozen_stages": 12, "adapter_rank": 0}),
        (light_rules.tuning(STREETS, 500, 24, is_hurried=False, given={"seg.adapter_rank": 4}), {"frozen_stages": 16}),
        (light_rules.tuning(VESSELS, 600, 12, is_hurried=False, given={}), {"frozen_stages": 12, "adapter_rank": 0}),
        (light_rules.cached_views(VESSELS, 5000), {"cached_views": 400}),
        (rules.warm_up(1000), {"lr_ramp_steps": 50, "contrast.ramp_steps": 200}),
    ],
    ids=lambda value: getattr(value, "topic", ""),
)
def test_the_rules_choose_what_the_manual_says(choice, expected):
    assert {key: choice.values.get(f"seg.{key}") for key in expected} == expected


@pytest.mark.parametrize(("on_gpu", "seed"), list(itertools.product([False, True], range(8))))
def test_the_rules_give_valid_settings_that_do_not_depend_on_needless_pixels(on_gpu, seed):
    rng = np.random.default_rng(seed)
    (height, width), count = np.exp(rng.uniform(3, 8.5, 2)).astype(int).tolist(), int(rng.integers(2, 30))
    data = Fingerprint(
        50, height, width, tuple(rng.dirichlet([1] * count)), tuple(sorted(rng.uniform(1, 60, count - 1).tolist()))
    )
    scale = rules.scale(data, 224, on_gpu)
    working = scale.values["seg.crop.height"]
    choices = [rules.decoder(data, working, on_gpu), rules.balance(data, on_gpu), rules.jitter(data, working)]
    choices += [scale, rules.contrast(data, on_gpu), rules.prediction(data, working), rules.projector(data)]
    assert (
        settings_from({key: value for choice in choices for key, value in choice.values.items()}).predict.height
        == working
    )
    assert working == 8192 or min(working, working * width / height) >= 224
    if working < height:
        doubled = replace(
            data, height=2 * height, width=2 * width, thicknesses=tuple(2 * each for each in data.thicknesses)
        )
        assert rules.scale(doubled, 224, on_gpu).values == scale.values
