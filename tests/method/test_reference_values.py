"""losses.json: L_pp and L_ic as the authors' release computes them, and the rest from the formulas."""

import json
from pathlib import Path

import pytest
import torch

from dpcl_cli.method import losses
from dpcl_cli.method.fusion import entropy_bits, fused_probabilities
from dpcl_cli.method.pixel_to_pixel import pixel_to_pixel
from dpcl_cli.method.prototypes import Prototypes

REFERENCE = {
    name: torch.tensor(value) for name, value in json.loads(Path(__file__).with_name("losses.json").read_text()).items()
}
CLASSES = REFERENCE["classes"]
PROTOTYPES = Prototypes(REFERENCE["prototypes"], torch.ones(5))
SIZES = CLASSES.bincount().tolist()
ALL_VALID = torch.ones(24, dtype=torch.bool)


def instance_to_class(features):
    instances = torch.nn.utils.rnn.pad_sequence(features.split(SIZES), batch_first=True)
    return losses.instance_to_class(instances, torch.arange(max(SIZES)) < torch.tensor(SIZES)[:, None], PROTOTYPES, 0.5)


LOSSES = {
    "pixel_to_pixel_tau_0.1": lambda features: pixel_to_pixel(features, SIZES, ALL_VALID, 0.1),
    "pixel_to_pixel_tau_1": lambda features: pixel_to_pixel(features, SIZES, ALL_VALID, 1),
    "pixel_to_class_tau_0.1": lambda features: losses.pixel_to_class(features, CLASSES, PROTOTYPES, 0.1),
    "instance_to_class_margin_0.5": instance_to_class,
}


def assert_matches(value, name):
    torch.testing.assert_close(value, REFERENCE[name], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", LOSSES)
def test_loss_and_gradient(name):
    features = REFERENCE["features"].clone().requires_grad_()
    loss = LOSSES[name](features)
    loss.backward()
    assert_matches(loss, name)
    assert_matches(features.grad, f"{name}_grad")


def test_divergence():
    assert_matches(losses.divergence(PROTOTYPES), "divergence")


def test_fusion_and_entropy():
    z, logits = (REFERENCE[name][:, :, None, None] for name in ("features", "logits"))
    fused = fused_probabilities(z, logits, PROTOTYPES)
    assert_matches(fused.flatten(1), "fused_probabilities")
    assert_matches(entropy_bits(fused), "entropy_bits")
