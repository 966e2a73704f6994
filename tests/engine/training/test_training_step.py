import numpy as np
import pytest
import torch

from dpcl_cli.config import Contrast, Ssdp
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.engine.weights.networks import build_projector
from tests.engine.builders import CPU, SEG, assert_identical, sample, seg_trainer, snapshot


def ssdp_trainer(**settings):
    torch.manual_seed(0)
    settings = Ssdp(width=4, blocks=1, **settings)
    return Trainer(
        ProjectorObjective(PairedProjection(build_projector(settings), True), settings, World(CPU)), World(CPU), 0
    )


def test_the_divergence_loss_alone_reaches_the_first_layer():
    settings = SEG.model_copy(update={"contrast": Contrast(pp_weight=0, pc_weight=0, ic_weight=0)})
    trainer = seg_trainer(World(CPU), settings)
    trainer.objective.class_weights.zero_()  # which leaves the cross-entropies no gradient
    terms = trainer.objective.losses(trainer.forward, collate([sample(0), sample(1)], CPU), 0)
    assert terms.keys() == {"loss", "ce", "aux", "div"}
    assert torch.autograd.grad(terms["loss"], next(trainer.network.parameters()))[0].abs().sum() > 0
    assert not trainer.network.prototypes.requires_grad


def test_the_projector_stays_frozen():
    trainer = seg_trainer(World(CPU))
    projection = trainer.objective.projection
    before = snapshot(projection)
    trainer.step(collate([sample(0), sample(1)], CPU), 0)
    assert_identical(snapshot(projection), before)
    assert all(parameter.grad is None for parameter in projection.parameters())


@pytest.mark.parametrize("fill", [255, 0], ids=["all void", "one class"])
@pytest.mark.parametrize("grey", [0, 128])
def test_flat_frames_train_to_finite_weights(fill, grey):
    flat = np.full((48, 48, 3), grey, np.uint8)
    batch = collate([{**sample(0, fill=fill), "clean": flat, "augmented": flat}] * 2, CPU)
    for trainer in (seg_trainer(World(CPU)), ssdp_trainer(), ssdp_trainer(arch="lite")):
        assert all(term.isfinite() for step in range(2) for term in trainer.step(batch, step).values())
        assert trainer.is_finite()


def test_accumulation_gives_the_whole_batchs_gradient():
    batch, moments = collate([sample(seed) for seed in range(4)], CPU), []
    for passes in (1, 2):
        trainer = ssdp_trainer(batch_size=4, accumulate=passes)
        trainer.step(batch, 0)
        moments.append([state["exp_avg"] for state in trainer.optimizer.state.values()])
    torch.testing.assert_close(*moments)


def test_the_rate_decays_as_a_polynomial_and_the_head_keeps_its_factor():
    trainer = seg_trainer(World(CPU), SEG.model_copy(update={"steps": 10, "head_lr_factor": 3}))
    trainer.step(collate([sample(0), sample(1)], CPU), 4)
    assert [group["lr"] for group in trainer.optimizer.param_groups] == pytest.approx(
        [1e-3 * 0.6**0.9, 3e-3 * 0.6**0.9]
    )


def test_a_first_step_that_the_loss_scaler_skips_leaves_no_momentum():
    trainer = seg_trainer(World(CPU))
    trainer.scaler = torch.GradScaler("cpu", init_scale=torch.inf)
    trainer.step(collate([sample(0), sample(1)], CPU), 0)
    assert not any(state["momentum_buffer"].any() for state in trainer.optimizer.state.values())
