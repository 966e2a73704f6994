import sys
import time

import pytest

from dpcl_cli.recipes import BUILTIN_FILES, load_recipe, settings_from
from dpcl_cli.stages.scoring.paper_scores import MIOU
from tests.conftest import TINY
from tests.data.miniatures import write_cityscapes, write_gtav

# Rate, steps, pixels per class, of which hard, margin, momentum, fast steps, warm-up and centres, as released.
ROWS = {
    "gtav-resnet50": (0.001, 40_000, 30, 15, 0.5, 0.999, 100, 15_480, 10),
    "gtav-mobilenetv2": (0.001, 40_000, 30, 10, 0, 0.999, 100, 15_480, 10),
    "gtav-shufflenetv2": (0.01, 40_000, 30, 10, 0, 0.999, 100, 15_480, 10),
    "cityscapes-resnet50": (0.005, 50_000, 50, 16, 1, 0.99, 200, 3_710, 5),
    "cityscapes-mobilenetv2": (0.005, 55_000, 50, 16, 1, 0.99, 200, 3_710, 5),
    "cityscapes-shufflenetv2": (0.01, 40_000, 30, 10, 1, 0.99, 200, 3_710, 5),
}


@pytest.mark.parametrize("name", ROWS)
def test_paper_recipes_hold_the_releases_values(name):
    settings = settings_from(load_recipe(name).values)
    seg, c = settings.seg, settings.seg.contrast
    assert f"{settings.source}-{seg.backbone}" == name
    found = (seg.lr, seg.steps, c.pp_pixels, c.pp_hard_pixels, c.ic_margin, c.momentum, c.fast_steps, c.warmup_steps)
    assert (*found, settings.styles.clusters) == ROWS[name]


def test_built_in_recipes_are_valid_and_distinct_and_cover_the_papers_figures():
    assert len({settings_from(load_recipe(name).values) for name in BUILTIN_FILES}) == len(BUILTIN_FILES)
    assert {name for name in BUILTIN_FILES if "gtav-resnet50" in load_recipe(name).builtins} == MIOU.keys()


def test_the_source_and_backbone_pick_the_papers_row(dpcl, tmp_path):
    dpcl("prepare", "cityscapes", write_cityscapes(tmp_path / "c"))
    dpcl("prepare", "gtav", write_gtav(tmp_path / "g"))
    assert dpcl("settings", "--set", "seg.backbone=mobilenetv2")["settings"]["seg.steps"] == 55_000
    assert (
        dpcl("settings", "--set", "seg.backbone=shufflenetv2", "--set", "source=gtav")["recipe"] == "gtav-shufflenetv2"
    )


def test_flags_beat_set_which_beats_the_recipe_which_beats_what_it_extends(dpcl, tmp_path):
    (tmp_path / "own.yaml").write_text("extends: gtav-shufflenetv2\nseed: 1\nseg:\n  lr: 1e-4\n  steps: 5\ntta:\n")
    values = dpcl("settings", "--recipe", "own.yaml", "--set", "seg.steps=6", "--set", "seed=2", "--seed", 3)[
        "settings"
    ]
    assert [values[key] for key in ("seg.backbone", "seg.lr", "seg.steps", "seed")] == ["shufflenetv2", 1e-4, 6, 3]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_reads_the_same_however_it_was_saved(dpcl, tmp_path, encoding):
    text = "\n" + TINY.read_text().replace("shufflenetv2", "ShuffleNetV2").replace("fp32", "FP32").replace(
        "\n", "  \r\n\r\n"
    )
    (tmp_path / "tiny.yaml").write_bytes(text.encode(encoding))
    assert dpcl("settings", "--recipe", "tiny.yaml") == dpcl("settings", "--recipe", TINY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--set", "seg.lrr=1"), "Did you mean 'seg.lr'"),
        (("--set", "lr=1"), "'ssdp.lr' or 'seg.lr'"),
        (("--set", "seg.lr"), "key=value"),
        (("--set", "seg.lr=-1"), "seg.lr cannot be -1"),
        (("--set", "seg.lr=.nan"), "seg.lr cannot be"),
        (("--set", "seg.steps=true"), "not an on/off setting"),
        (("--set", "seg=3"), "is a section"),
        (("--set", "seg.crop.min_scale=3"), "min_scale is above"),
        (("--set", "seg.batch_size=1"), "Batch norm needs two crops"),
        (("--set", "seg.accumulate=2"), "Batch norm needs two crops"),
        (("--set", "seg.accumulate=3"), "split evenly"),
        (("--set", "seg.frozen_stages=9"), "only 4 stages"),
        (("--steps", 0), "seg.steps cannot be 0"),
        (("--backbone", "resnet"), "resnet50, mobilenetv2"),
        (("--backbone", "timm:resnet1"), "Did you mean 'resnet1"),
        (("--recipe", "gtav-resnet"), "Did you mean 'gtav-resnet50'"),
        (("--weights", "missing.pth"), "no weights file"),
        (("--ssdp", "v7"), "no ssdp version 'v7'"),
        (("--ssdp", "nowhere:v1"), "no run at nowhere"),
        (("--source", "twon"), "Did you mean 'town'"),
        (("--device", "tpu"), "not a valid device"),
        (("--device", "cuda:63"), "CUDA device"),
    ],
)
def test_mistakes_are_refused_before_any_training(prepared, options, message):
    assert message in prepared.refuses("train-seg", *options)
    assert not (prepared.run / "ssdp").exists()


@pytest.mark.parametrize("backbone", ["resnet50", "timm:test_efficientnet"])
def test_weights_that_cannot_be_fetched_stop_at_once(prepared, backbone, tmp_path, monkeypatch):
    def offline(*arguments, **options):
        raise OSError("no network")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr("torch.hub.download_url_to_file", offline)
    monkeypatch.setattr("timm.models._builder.load_pretrained", offline)
    message = prepared.refuses("train-seg", "--backbone", backbone, "--weights", "imagenet")
    assert "--weights FILE" in message and "--weights none" in message
    assert not (prepared.run / "ssdp").exists()


def test_recipe_cycles_and_long_chains_are_refused_quickly(dpcl, tmp_path):
    for number in range(30):
        (tmp_path / f"{number}.yaml").write_text(f"extends: {number + 1}.yaml")
    (tmp_path / "30.yaml").write_text("extends: 29.yaml")
    start = time.monotonic()
    assert "cycle: 29.yaml → 30.yaml → 29.yaml" in dpcl.refuses("run", "--recipe", "29.yaml")
    assert "more than 16" in dpcl.refuses("run", "--recipe", "0.yaml")
    assert time.monotonic() - start < 2


def test_a_missing_extra_is_named_with_its_command(prepared, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    assert "pip install tensorboard" in prepared.refuses("train-ssdp", "--set", "runtime.tensorboard=true")


def test_tensorboard_gets_the_logged_losses(prepared):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    result = prepared("train-ssdp", "--set", "runtime.tensorboard=true")
    events = EventAccumulator(f"{result['path']}/tensorboard").Reload().Scalars("loss")
    assert [event.step for event in events] == [1, 2, 3]
    assert events[-1].value == pytest.approx(result["loss"])
