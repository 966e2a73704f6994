"""The fast paths give what the plain reading of the method gives."""

import numpy as np
import pytest
import torch

from benchmarks.plain import networks as plain
from benchmarks.plain import training as plain_training
from benchmarks.plain.losses import pixel_to_pixel
from benchmarks.scenes import STUFF, street_scene
from dpcl_cli.config import PAPER_BACKBONES, Contrast, Tta
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from tests.engine.builders import CPU, SEG, SSDP, classify, predictor, sample, seg_trainer, segmenter


def twin(empty, network):
    """`empty` with the tensors of `network`, which come in the same order."""
    tensors = [tensor for name, tensor in network.state_dict().items() if "." in name]
    empty.load_state_dict(dict(zip(empty.state_dict(), tensors, strict=True)))
    return empty


@pytest.mark.parametrize("backbone", PAPER_BACKBONES)
def test_prediction(backbone):
    network = segmenter(SEG.model_copy(update={"backbone": backbone}))
    fast, pixels = predictor(network), street_scene(0, (64, 96))[0]
    projector = twin(plain.Projector(SSDP.width, SSDP.blocks), fast.projection.projector)
    with torch.no_grad():
        projected = projector.to_source(to_signed(torch.from_numpy(pixels[None])), *fast.projection.centres)
        expected = plain.predict(
            twin(plain.Segmenter(backbone, width=16), network).eval(), network.prototypes, projected
        )
    torch.testing.assert_close(fast.project([pixels]), projected, atol=1e-4, rtol=0)
    assert len(expected.unique()) > 2
    assert (next(classify(fast, fast.project([pixels]), (64, 96), [Tta()])) == expected).float().mean() > 0.999


def test_training_step(monkeypatch):
    # In so small a network, one ReLU that rounding tips over changes the gradient by several percent.
    monkeypatch.setattr(torch.nn.ReLU, "forward", lambda _, x: torch.nn.functional.silu(x))
    settings = SEG.model_copy(update={"contrast": Contrast(pp_pixels=400, fast_steps=0), "batch_size": 4, "lr": 0.01})
    trainer = seg_trainer(World(CPU), settings)
    network, batch = trainer.network, collate([sample(seed, side=64) for seed in range(4)], CPU)
    reference = twin(plain.Segmenter("shufflenetv2", width=16), network)
    projector = twin(plain.Projector(SSDP.width, SSDP.blocks), trainer.objective.projection.projector)
    network.auxiliary[3].p = reference.auxiliary[1].p = 0
    start = torch.nn.utils.parameters_to_vector(reference.parameters()).detach()

    optimizer = torch.optim.SGD(reference.parameters(), 0.01, momentum=0.9, weight_decay=5e-4)
    tensors = to_signed(batch["clean"]).contiguous(), to_signed(batch["augmented"]).contiguous(), batch["label"].long()
    loss, prototypes = plain_training.step(projector, reference, optimizer, network.prototypes, tensors, STUFF, 400)
    torch.testing.assert_close(trainer.step(batch, 0)["loss"], loss, atol=1e-3, rtol=0)
    torch.testing.assert_close(network.prototypes, prototypes)
    ours, expected = (
        torch.cat([p.detach().flatten() for p in net.parameters()]) - start for net in (network, reference)
    )
    assert (ours - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize(("mode", "step_size"), [("c", 15), ("e", 1), ("c+e", 1)])
def test_an_adaptation_step(mode, step_size):
    network = segmenter().eval()
    fast = predictor(network)
    image = fast.project([street_scene(0, (96, 128))[0]])
    x = image.clone().requires_grad_()
    z, logits, _ = network(x)
    z, logits = z[0].flatten(1).T, logits[0].flatten(1).T
    fused = (logits.softmax(1) + (-torch.cdist(z, network.prototypes)).softmax(1)) / 2
    classes = fused.argmax(1)
    kept = classes.bincount()[classes] > (5 if mode == "c" else 10)
    assert 0 < kept.sum() < len(kept)
    contrast, entropy = pixel_to_pixel(z[kept], classes[kept], 1), -(fused * fused.log()).sum(1).mean() / np.log(2)
    expected = step_size * torch.autograd.grad(("c" in mode) * contrast + ("e" in mode) * entropy, x)[0]
    step = image - next(fast._adapt_image(image, Tta(mode=mode)))[0]
    assert (step - expected).norm() < 0.02 * expected.norm()
