import copy

import pytest
import timm
import torch
from torch import nn

from dpcl_cli.models.folding import bypass_frozen_norms, fold_batch_norms
from tests.engine.builders import CPU, assert_identical, snapshot


def with_statistics(network):
    torch.manual_seed(0)
    for norm in (layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)):
        for tensor in (norm.weight, norm.bias, norm.running_mean, norm.running_var):
            tensor.data.uniform_(0.5, 1.5)
    return network.eval()


def norms_in(network):
    return sum(isinstance(layer, nn.BatchNorm2d) for layer in network.modules())


@pytest.mark.parametrize("name", ["tf_efficientnet_lite0", "test_efficientnet", "test_resnet"])
def test_every_norm_is_folded_and_any_size_gives_the_same(name):
    network = with_statistics(timm.create_model(name, features_only=True))
    fold_batch_norms(folded := copy.deepcopy(network), torch.zeros(1, 3, 64, 64))
    assert norms_in(network) > norms_in(CPU.place_frozen(folded)) == 0
    for size in [(64, 64), (37, 50), (1, 2)]:
        with torch.no_grad(), CPU.autocast():
            ours = folded(image := torch.randn(2, 3, *size))
        torch.testing.assert_close(ours, network(image), atol=1e-3, rtol=1e-3)


class Shortcut(nn.Sequential):
    def forward(self, x):
        return self[1](y := self[0](x)) + y


class Tapped(nn.Sequential):
    def forward(self, x):
        return [y := self[0](x), self[1](y)]


@pytest.mark.parametrize("kind", [Shortcut, Tapped])
def test_a_convolution_that_something_else_reads_keeps_its_norm(kind):
    fold_batch_norms(network := kind(nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3)).eval(), torch.zeros(1, 3, 4, 4))
    assert norms_in(network) == 1


def test_in_training_only_frozen_norms_are_bypassed_and_the_state_stays():
    network = with_statistics(
        nn.Sequential(*(layer for _ in range(2) for layer in (nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3))))
    )
    network[:2].requires_grad_(False)
    image, state = torch.randn(2, 3, 4, 4), snapshot(network)
    expected = network(image)
    bypass_frozen_norms(network, image)
    assert network[1](image) is image and network[3](image) is not image
    torch.testing.assert_close(network(image), expected)
    assert_identical(snapshot(network), state)
