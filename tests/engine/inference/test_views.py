"""The detail head, and predictions from an image and its projection."""

import pytest
import torch

from benchmarks.scenes import street_scene
from dpcl_cli.config import Contrast, Ssdp, Tta
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.method.multi_level import weighted_sum
from dpcl_cli.method.style import Style, restyle, style_of
from tests.engine.builders import CPU, SEG, classify, predictor, sample, seg_trainer, segmenter

DETAILED = SEG.model_copy(update={"detail_width": 4, "dice_weight": 2, "contrast": Contrast(head=True, ramp_steps=9)})
SCENE = street_scene(0, (67, 131))[0]


@pytest.mark.parametrize("settings", [{}, {"max_pixels": 4096}])
def test_a_detail_head_predicts_every_pixel_and_adapts(settings):
    model = predictor(segmenter(DETAILED), original_share=0.5, **settings)
    image = model.project([SCENE])
    torch.testing.assert_close(model.probabilities(image, model.network).sum(1), torch.ones(1, 67, 131))
    plain, *adapted = classify(model, image, (67, 131), [Tta(), Tta(mode="c+e", grey_levels=8), Tta(mode="tent")])
    assert all((plain != each).any() for each in adapted)


def test_a_detail_head_learns_lines_that_z_cannot_draw():
    lines = torch.rand(2, 48, 1, generator=torch.Generator().manual_seed(0)).round().expand(2, 48, 48).byte()
    batch = collate([sample(0), sample(1)], CPU) | {
        "augmented": 255 * lines[..., None].expand(-1, -1, -1, 3),
        "label": lines,
    }
    losses = []
    for width in (0, 8):
        changes = {"detail_width": width, "optimizer": "adamw", "lr": 0.03, "contrast": Contrast(warmup_steps=99)}
        trainer = seg_trainer(World(CPU), SEG.model_copy(update=changes))
        trainer.objective.projection, trainer.objective.warmup_steps = None, 99
        losses.append([trainer.step(batch, step)["ce"] for step in range(25)][-1])
    assert losses[1] < losses[0] / 2


def test_the_total_has_dice_and_the_ramped_contrastive_losses():
    terms = seg_trainer(World(CPU), DETAILED).step(collate([sample(0), sample(1)], CPU), 4)
    contrastive = weighted_sum({name: terms[name] for name in ("pp", "pc", "ic", "div")}, DETAILED.contrast)
    torch.testing.assert_close(terms["loss"], terms["ce"] + 0.4 * terms["aux"] + 2 * terms["dice"] + contrastive / 2)


def test_the_originals_share_mixes_the_two_predictions():
    def probabilities(share):
        model = predictor(ssdp=Ssdp(arch="lite", width=4, blocks=1), original_share=share, flip=True)
        return model.probabilities(model.project([SCENE]), model.network)

    projected, mixed, original = map(probabilities, (0, 0.25, 1))
    assert (projected - original).abs().max() > 0.01
    torch.testing.assert_close(mixed, 0.75 * projected + 0.25 * original)


def test_a_bounded_gain_does_not_blow_up_a_nearly_empty_channel():
    image = torch.randn(1, 3, 16, 16) * torch.tensor([0.01, 0.4, 2])[:, None, None]
    own, wanted = style_of(image), Style(torch.zeros(1, 3), torch.full((1, 3), 0.25))
    result = style_of(restyle(image, own, wanted, max_gain=1.5))
    expected = torch.stack([own.variance[0, 0] * 1.5**2, torch.tensor(0.25), own.variance[0, 2] / 1.5**2])
    torch.testing.assert_close(result, Style(wanted.mean, expected[None]))
