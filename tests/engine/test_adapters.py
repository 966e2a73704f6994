import copy

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from dpcl_cli.models.adapters import add_adapters, merged_state


def test_an_adapted_layer_computes_its_merged_weight_without_that_weights_gradient():
    torch.manual_seed(0)
    original, merged, x = nn.Sequential(nn.Linear(64, 64)), nn.Sequential(nn.Linear(64, 64)), torch.randn(500, 64)
    add_adapters(original, 2)
    adapted = copy.deepcopy(original)  # as a predictor takes it
    nn.init.normal_(adapted[0].parametrizations.weight[0].up)
    merged.load_state_dict(merged_state(adapted))
    torch.testing.assert_close(adapted(x), merged(x))

    with FlopCounterMode(display=False) as counter:
        adapted(x).sum().backward()
    assert counter.get_total_flops() < 1.5 * (2 * 500 * 64 * 64)  # that gradient would double the one product
