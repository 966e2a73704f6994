"""Apple's GPU: by torch's own table of kernels, by the CPU in its place, and where there is one, itself."""

import re
from functools import cache
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.scenes import street_scene
from dpcl_cli.config import Runtime, Ssdp, Tta
from dpcl_cli.engine.hardware import mps_faults, mps_trial
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.errors import DpclError, device_fault
from dpcl_cli.progress import say_once
from tests.conftest import TINY
from tests.data.miniatures import write_folder
from tests.engine.builders import SEG, classify, predictor, sample, seg_trainer, segmenter

META = Compute(torch.device("meta"))
LIGHT = {"backbone": "timm:test_vit", "decoder": "light", "frozen_stages": 4, "adapter_rank": 2, "dice_weight": 1}


@cache
def declarations():
    """Each operator's entry in the table from which this torch was built."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry.partition("(")[0]: re.sub("#.*", "", entry) for entry in text.split("\n- func: ")[1:]}


def has_mps_kernel(name):
    entry = declarations()[name]
    if re.search(r"\bMPS\b|Composite\w+[:,]", entry):
        return True
    delegate = re.search(r"structured_delegate: (\S+)", entry)
    return has_mps_kernel(delegate[1]) if delegate else "dispatch:" not in entry


class Unsupported(TorchDispatchMode):
    """Gathers what Apple's GPU would refuse."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.name().removeprefix("aten::")
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor) and leaf.is_meta]
        if tensors and (not has_mps_kernel(name) or any(each.dtype == torch.float64 for each in tensors)):
            self.found.add(name)
        return result


def test_the_table_tells_what_is_unsupported():
    with Unsupported() as watch:
        torch.ones(2, 2, device="meta").sin().double().mode()
    assert "_to_copy" in watch.found and "sin" not in watch.found
    assert not has_mps_kernel("mkldnn_max_pool2d")


@pytest.mark.parametrize("design", [{}, LIGHT], ids=["paper", "light"])
def test_training_and_prediction_need_no_double_and_no_missing_kernel(design):
    settings, world = SEG.model_copy(update=design), World(META)
    ssdp = Ssdp(arch="lite" if design else "paper", width=4, blocks=1)
    projecting = Trainer(ProjectorObjective(PairedProjection(build_projector(ssdp), True), ssdp, world), world, 0)
    model = predictor(network := segmenter(settings), META, ssdp, edge_aware=True, flip=True)
    segmenting, side = seg_trainer(world, settings, network), len(network.feature_pixels(48))
    batch = collate([sample(0), sample(1)], META)
    batch |= {name: batch[name].new_empty(2, side, side) for name in ("feature_label", "instances")}
    with Unsupported() as watch:
        projecting.step(batch, 0)
        segmenting.step(batch, 0)
        next(classify(model, model.project([street_scene(0, (56, 77))[0]]), (56, 77), [Tta()]))
    assert watch.found <= {"_assert_async.msg"}  # `require_all` uses it on the stand-in, but not on Apple's GPU


class Layouts(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.contiguous = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if re.search("(convolution|batch_norm)_backward", func.name()):
            self.contiguous += [args[0].is_contiguous(), args[1].is_contiguous()]
        return func(*args, **(kwargs or {}))


def test_the_faulty_kernels_see_no_channels_last_tensor():
    network = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(inplace=True), nn.ConvTranspose2d(4, 4, 3))
    image, gradient = (torch.rand(2, 8, 8, channels).permute(0, 3, 1, 2) for channels in (3, 4))
    with Compute(torch.device("mps")).autocast():
        output = network(image)
    with Layouts() as layouts:
        output.backward(gradient)
    assert layouts.contiguous == [True] * 6


@pytest.fixture
def mac(monkeypatch):
    """The CPU stands in for its GPU in the trial."""
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(mps_trial, "MPS", torch.device("cpu"))
    for cached in (mps_trial.why_mps_disagrees, say_once):
        cached.cache_clear()
    yield
    mps_trial.why_mps_disagrees.cache_clear()


def test_auto_takes_a_gpu_that_agrees_and_leaves_the_random_numbers_alone(mac):
    before = torch.get_rng_state()
    with torch.inference_mode():
        assert str(Compute.choose(Runtime())) == "mps, float32"
    assert torch.get_rng_state().equal(before)


def wrong_norm_gradient(func, *args, **kwargs):
    output = func(*args, **kwargs)
    if func is nn.functional.batch_norm:
        output.register_hook(lambda gradient: 1.05 * gradient)
    return output


def missing_kernel(*_, **__):
    raise NotImplementedError("The operator 'aten::x' is not currently implemented for the MPS device.")


@pytest.mark.parametrize(
    ("kernel", "cause"), [(wrong_norm_gradient, "disagree on the gradient"), (missing_kernel, "'aten::x' is not")]
)
def test_auto_says_why_it_stays_on_the_cpu_and_check_fails(mac, dpcl, monkeypatch, capsys, kernel, cause):
    monkeypatch.setattr(mps_faults, "_contiguously", kernel)
    assert Compute.choose(Runtime()).device.type == "cpu" and cause in capsys.readouterr().err
    assert Compute.choose(Runtime(device="mps")).device.type == "mps"
    for device in ("auto", "mps"):
        result = dpcl.invoke("check", "--recipe", TINY, "--device", device, "--json")
        assert result.exit_code == 2 and cause in result.stdout


def test_it_serves_one_process_only(mac, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert Compute.choose(Runtime(), 0, 2).device.type == "cpu"
    with pytest.raises(DpclError, match="Leave out --devices"):
        Compute.choose(Runtime(device="mps"), 0, 2)


def test_another_machine_refuses_it(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(DpclError, match="Apple silicon"):
        Compute.choose(Runtime(device="mps"))


def test_an_upload_ends_before_its_array_may_be_freed(monkeypatch):
    monkeypatch.setattr(torch, "from_numpy", lambda _: SimpleNamespace(to=lambda _, non_blocking=False: non_blocking))
    assert Compute(torch.device("mps")).upload(np.zeros(1)) is False


@pytest.mark.parametrize(
    ("said", "cure"),
    [
        ("MPS backend out of memory (MPS allocated: 8.9 GiB, max allowed: 9.07 GiB).", "Lower it."),
        ("Invalid buffer size: 20.25 GiB", "Lower it."),
        ("Adaptive pool MPS: input sizes must be divisible by output sizes.", "Use --device cpu."),
    ],
)
def test_its_errors_get_a_cure(said, cure):
    assert device_fault(RuntimeError(said), "", "Lower it.").endswith(cure)


@pytest.mark.mps
def test_the_pipeline_on_apples_gpu_scores_as_on_the_cpu(dpcl, tmp_path):
    dpcl("prepare", "folder", write_folder(tmp_path / "town"), "--recipe", TINY)
    assert dpcl("check", "--device", "mps")["ok"]
    dpcl("train-seg", "--device", "mps")
    on_gpu = dpcl("tta", "--targets", "town", "--device", "mps")["results"]
    assert on_gpu[0]["mean_miou"] == pytest.approx(dpcl("evaluate")["mean_miou"], abs=0.5)
