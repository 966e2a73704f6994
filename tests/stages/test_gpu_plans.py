"""What `auto` makes of a GPU's trials, for which formulas stand in, and what planning costs."""

import pytest
import torch
from safetensors.torch import load_file, save_file

from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training import step_cost
from dpcl_cli.engine.training.step_cost import StepCost
from dpcl_cli.engine.weights import dinov2, foreign_files
from dpcl_cli.engine.weights.networks import build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.auto import budget, planned, rules
from dpcl_cli.stages.training import trunks
from tests.data.miniatures import write_folder
from tests.stages.test_auto import AUTO
from tests.stages.test_backbones import model_folder

GB = 10**9


@pytest.fixture
def plan(dpcl, tmp_path, monkeypatch):
    """Plans for a GPU of 40 GB. `loading` and `computing` are the seconds for one crop of 448×448."""
    dpcl("prepare", "folder", write_folder(tmp_path / "farm", splits={"train": [0], "val": [1]}, size=(400, 400)))
    monkeypatch.setattr(Compute, "free_gpu_bytes", 40 * GB)

    def plan(minutes=10, loading=1e-3, computing=1e-3, fitting=16, peak=lambda crops: GB, given=()):
        def trial(context, sources, stage, seconds):
            settings = context.settings.seg
            crops = settings.batch_size // settings.accumulate // context.world.size
            if crops > fitting:
                assert context.world.size == 1, "the other processes would wait for ever"
                raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 1.90 GiB.")
            step = computing * settings.batch_size * (settings.crop.size / 448) ** 2
            return StepCost(1 / step, 1 / (loading * settings.batch_size), peak(crops), GB // 2)

        monkeypatch.setattr(budget, "try_stage", trial)
        options = {"seg.backbone": "timm:test_resnet", "seg.weights": "none", **dict(given)}
        return planned(resolve(Run(dpcl.run), "auto", options), minutes, save=False).settings.seg

    return plan


@pytest.mark.parametrize(
    ("machine", "batch", "crop"),
    [
        ({}, 16, 448),
        ({"computing": 0.3}, 8, 448),  # 200 steps of 8 crops take 8 minutes
        ({"computing": 0.6}, 4, 448),
        ({"computing": 2}, 4, 224),
        ({"loading": 0.3}, 8, 448),
        ({"loading": 5}, 4, 448),
        ({"loading": 5, "computing": 2}, 4, 448),
        ({"computing": 0.3, "given": {"seg.batch_size": 16}}, 16, 224),
        ({"computing": 2, "given": {"seg.crop.size": 448}}, 4, 448),
        ({"computing": 2, "given": {"seg.accumulate": 4}}, 8, 224),  # two crops in each pass
        ({"computing": 2, "given": {"seg.steps": 5}}, 16, 448),
    ],
)
def test_short_of_time_the_batch_gives_way_first_and_the_crop_never_to_the_loader(plan, machine, batch, crop):
    settings = plan(**machine)
    assert (settings.batch_size, settings.crop.size) == (batch, crop)


@pytest.mark.parametrize(
    ("machine", "batch"),
    [
        ({"fitting": 9}, 8),
        ({"fitting": 3}, 2),
        ({"fitting": 5, "given": {"seg.accumulate": 2}}, 8),
        ({"peak": lambda crops: GB + crops**2 * GB // 7}, 8),  # 16 would run, with next to nothing left
    ],
)
def test_a_batch_that_runs_out_of_memory_is_halved(plan, machine, batch):
    assert plan(**machine).batch_size == batch


def test_several_processes_find_their_batch_without_a_failure_in_a_shared_step(plan, monkeypatch):
    monkeypatch.setattr(World, "join", lambda _: World(Compute(torch.device("cpu")), 0, 2))
    monkeypatch.setattr(World, "gather", lambda _, function: [function()])
    assert plan(fitting=5).batch_size == 8


@pytest.mark.parametrize("machine", [{"fitting": 1}, {"fitting": 9, "given": {"seg.batch_size": 16}}])
def test_a_batch_that_cannot_be_halved_ends_with_a_cure(plan, machine):
    with pytest.raises(DpclError, match=r"Out of memory in a trial step.*seg\.crop\.size"):
        plan(**machine)


@pytest.mark.parametrize(("area", "height", "reduced"), [(10**5, 100, True), (10**5, 200, False), (10**6, 100, False)])
def test_frames_are_reduced_if_they_are_large_and_can_shrink(plan, monkeypatch, area, height, reduced):
    monkeypatch.setattr(rules, "LARGE_AREA", area)
    assert plan(given={"seg.crop.height": height}).reduce_frames == reduced


@pytest.fixture
def built(monkeypatch):
    built = []
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    monkeypatch.setattr(trunks, "build_trunk", lambda *arguments: built.append(1) or build_trunk(*arguments))
    return built


def test_planning_and_training_build_the_backbone_once_and_the_trials_leave_no_trace(prepared, built, monkeypatch):
    monkeypatch.setattr(Compute, "free_gpu_bytes", 10**12)  # so that a second batch size is tried
    after_trials = load_file(prepared("train-seg", *AUTO, "--ssdp", "none", "--steps", 1)["weights"])
    assert len(built) == 1
    (prepared.run / "seg").rename(prepared.run / "earlier")
    torch.testing.assert_close(load_file(prepared("train-seg")["weights"]), after_trials, atol=0, rtol=0)


def test_a_transformer_serves_any_crop(prepared, built, tmp_path):
    context = resolve(Run(prepared.run), None, {"seg.backbone": model_folder(tmp_path, "vit_small_patch14_dinov2")})
    other = context.with_overrides({"seg.crop.size": 28, "seg.decoder": "light"})
    assert trunks.shared_trunk(context) is trunks.shared_trunk(other)
    assert trunks.shared_trunk(context.with_overrides({"seed": 1})) and len(built) == 2


@pytest.mark.parametrize("save", [save_file, torch.save])
def test_a_file_is_recognised_without_reading_its_values(tmp_path, monkeypatch, save):
    few = {"patch_embed.proj.weight": torch.zeros(384, 3, 14, 14), "blocks.0.ls1.gamma": torch.zeros(384)}
    save(few, file := tmp_path / "weights")
    monkeypatch.setattr(foreign_files, "read_tensors", None)
    assert dinov2.name_of(file) == "facebook/dinov2-small" and dinov2.converted_tensors(file) == {}
