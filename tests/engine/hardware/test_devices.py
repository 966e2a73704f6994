"""A meta tensor has no values: reading one on the host raises, and so does mixing it with a CPU tensor."""

from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.scenes import street_scene
from dpcl_cli.config import Contrast, Runtime, Ssdp, Tta
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector
from tests.conftest import TINY
from tests.data.miniatures import write_folder
from tests.engine.builders import SEG, classify, predictor, sample, seg_trainer

META = Compute(torch.device("meta"))


class OneDevice(TorchDispatchMode):
    """Stricter than meta alone, some of whose kernels accept CPU tensors."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim}
        assert len(devices) <= 1, f"{func} mixes {devices}"
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "mistake", [lambda x: x.sum().item(), lambda x: x[x > 0], lambda x: x.cpu(), lambda x: x[torch.arange(2)]]
)
def test_the_check_catches_synchronisation_and_stray_tensors(mistake):
    with OneDevice(), pytest.raises((RuntimeError, NotImplementedError, AssertionError)):
        mistake(torch.zeros(3, device="meta"))


@pytest.mark.parametrize("arch", ["paper", "lite"])
def test_a_projector_step_stays_on_the_device(arch):
    settings, world = Ssdp(arch=arch, width=4, blocks=1), World(META)
    trainer = Trainer(ProjectorObjective(PairedProjection(build_projector(settings), True), settings, world), world, 0)
    with OneDevice():
        assert trainer.step(collate([sample(0), sample(1)], META), 0)["loss"].is_meta


@pytest.mark.parametrize("contrast", [Contrast(), Contrast(pp_pixels=100, pp_diagonal=False, ic_form="infonce")])
def test_a_segmenter_step_stays_on_the_device(contrast):
    trainer = seg_trainer(World(META), SEG.model_copy(update={"contrast": contrast}))
    with OneDevice():
        terms = trainer.step(collate([sample(0), sample(1)], META), 0)
    assert {name for name, term in terms.items() if term.is_meta} == {"loss", "ce", "aux", "pp", "pc", "ic", "div"}


@pytest.mark.parametrize("settings", [{}, {"max_pixels": 4096, "flip": True}])
def test_a_prediction_stays_on_the_device(settings):
    model = predictor(compute=META, **settings)
    with OneDevice():
        assert next(classify(model, model.project([street_scene(0, (56, 77))[0]]), (56, 77), [Tta()])).is_meta


@pytest.mark.parametrize(
    ("offered", "dtype"),
    [
        ({"get_capabilities": lambda: {"avx512_bf16": True}}, torch.bfloat16),
        ({"get_capabilities": lambda: {"neon": True}}, torch.float32),
        ({"_is_avx512_bf16_supported": lambda: True}, torch.bfloat16),
        ({}, torch.float32),
    ],
)
def test_auto_precision_follows_the_cpu_as_far_as_torch_tells(offered, dtype, monkeypatch):
    monkeypatch.setattr(torch, "cpu", SimpleNamespace(**offered))
    assert Compute.choose(Runtime(device="cpu")).dtype == dtype


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_a_cuda_step_matches_the_cpu_and_never_synchronises(precision):
    settings, losses = SEG.model_copy(update={"aux_weight": 0, "contrast": Contrast(pp_pixels=100)}), []
    for runtime in (Runtime(device="cpu", precision="fp32"), Runtime(device="cuda", precision=precision)):
        compute = Compute.choose(runtime)
        trainer, batch = seg_trainer(World(compute), settings), collate([sample(0), sample(1)], compute)
        losses.append(trainer.step(batch, 0)["loss"].item())
    assert losses[1] == pytest.approx(losses[0], rel=0.05)
    torch.cuda.set_sync_debug_mode("error")
    try:
        trainer.step(batch, 1)
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.cuda
def test_the_pipeline_on_cuda_scores_as_on_the_cpu(dpcl, tmp_path):
    dpcl("prepare", "folder", write_folder(tmp_path / "town"), "--recipe", TINY)
    dpcl("train-seg", "--device", "cuda", "--precision", "auto")
    on_cuda = dpcl("tta", "--targets", "town", "--device", "cuda")["results"]
    assert on_cuda[0]["mean_miou"] == pytest.approx(dpcl("evaluate")["mean_miou"], abs=0.5)
