import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.plain.networks import Projector as PlainProjector
from dpcl_cli.config import PAPER_BACKBONES, Predict
from dpcl_cli.engine.weights.checkpoints import read_tensors
from dpcl_cli.method.style import style_of
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Version
from dpcl_cli.stages.versions.loading import load_projection, load_segmenter
from tests.data.miniatures import photo, save
from tests.engine.builders import CPU, assert_identical

CENTRES = ("--mean-centres", "mean.pth", "--variance-centres", "variance.pth")


@pytest.fixture(scope="module")
def reference(shared):
    return runpy.run_path(shared / "reference/seeded.py") | {
        "outputs": np.load(shared / "reference/network_outputs.npz")
    }


@pytest.fixture(scope="module")
def released_projector():
    """The plain projector has the release's layers, so its tensors have the release's names but for one word."""
    return {name.replace("body", "conv_block"): tensor for name, tensor in PlainProjector().state_dict().items()}


def assert_reproduces(tensor, expected):
    np.testing.assert_allclose(tensor.detach().reshape(expected.shape), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("backbone", PAPER_BACKBONES)
def test_a_full_checkpoint_reproduces_the_releases_logits(dpcl, reference, backbone):
    state, prototypes = reference["seeded_state_dict"], torch.rand(19, 256)
    checkpoint = {
        "state_dict": {f"module.{name}": tensor for name, tensor in state(backbone).items()},
        "model_transfer": state("projector"),
        "class_prototype": prototypes,
        "optimizer": {"state": {}, "param_groups": [{"lr": 0.1}]},
        "epoch": 25,
        "mean_iu": np.float64(0.45),
    }
    torch.save(checkpoint, "full.pth", _use_new_zipfile_serialization=backbone != "mobilenetv2")
    assert dpcl("import", "full.pth").keys() == {"ssdp", "seg"}
    network = load_segmenter(Version(Run(dpcl.run), "seg", 1)).eval()
    assert_reproduces(network(reference["seeded_image"]()).logits, reference["outputs"][f"{backbone}_logits"])
    assert_identical(network.prototypes, prototypes)


def test_the_projector_and_centres_reproduce_the_releases_output(dpcl, reference):
    outputs, image = reference["outputs"], reference["seeded_image"]()
    torch.save(reference["seeded_state_dict"]("projector"), "projector.pth")
    for name in ("mean", "variance"):
        torch.save(torch.from_numpy(outputs[f"{name}_centres"]), f"{name}.pth")
    dpcl("import", "projector.pth", *CENTRES)
    projection = load_projection(*(Version(Run(dpcl.run), stage, 1) for stage in ("ssdp", "styles")), CPU, Predict())
    style = style_of(projection.projector.encode(image))
    assert_reproduces(style.mean, outputs["projector_mean"])
    assert_reproduces(style.variance, outputs["projector_variance"])
    pixels = ((image[0].permute(1, 2, 0) + 1) * 127.5).round().byte().contiguous().numpy()
    assert_reproduces(projection(pixels), outputs["projector_output"])


def test_an_imported_projector_is_an_ordinary_version(prepared, released_projector):
    torch.save(released_projector, "projector.pth")
    for name in ("mean", "variance"):
        torch.save(torch.rand(10, 128), f"{name}.pth")
    first = prepared("import", "projector.pth", *CENTRES)
    assert prepared("import", "projector.pth", *CENTRES) == first
    assert_identical(
        list(read_tensors(prepared.run / "ssdp/v1/weights.safetensors")["decoder.18.weight"]),
        list(released_projector["decoder.19.weight"]),
    )
    assert prepared("run", "--set", "seg.steps=1")["versions"] == {
        "ssdp": "v1",
        "styles": "v1",
        "seg": "v1",
        "eval": "v1",
    }
    assert prepared("project", save(Path("x.png"), photo(0)))["ssdp"] == "v1"


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_unfit_files_are_refused_and_none_runs_code(dpcl, released_projector):
    torch.save({"state_dict": Trap()}, "trap.pth")
    assert "could run code" in dpcl.refuses("import", "trap.pth")
    assert not Path("sprung").exists()
    torch.save(released_projector, "projector.pth")
    Path("cut.pth").write_bytes(Path("projector.pth").read_bytes()[:5000])
    assert "damaged" in dpcl.refuses("import", "cut.pth")
    torch.save(torch.rand(10, 64), "mean.pth")
    assert "holds no projector" in dpcl.refuses("import", "mean.pth")
    assert "both" in dpcl.refuses("import", "projector.pth", *CENTRES[:2])
    assert "q×128" in dpcl.refuses("import", "projector.pth", *CENTRES)
    assert not dpcl.run.exists()
