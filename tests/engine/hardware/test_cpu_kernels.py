"""Each of the other ways gives what torch's own does."""

import pytest
import torch
import torch.nn.functional as F

from dpcl_cli.engine.hardware.cpu_kernels import FastCpuKernels


@pytest.mark.parametrize(
    ("side", "kernel", "stride", "padding", "dilation"),
    [(10, 5, 1, 2, 1), (13, 5, 2, 0, 1), (14, 5, 2, 2, 1), (12, 3, 2, 0, 1), (48, 3, 1, 2, 2), (3, 7, 1, 3, 1)],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 2e-2)])
def test_fast_depthwise_gradients_equal_torchs_in_float32(side, kernel, stride, padding, dilation, dtype, tolerance):
    torch.manual_seed(0)
    conv = torch.nn.Conv2d(16, 16, kernel, stride, padding, dilation, groups=16)
    x = torch.randn(2, 16, side, side + 1).contiguous(memory_format=torch.channels_last).requires_grad_()
    with FastCpuKernels(), torch.autocast("cpu", torch.bfloat16, enabled=dtype == torch.bfloat16):
        fast = conv(x)
    assert "Depthwise" in fast.grad_fn.next_functions[0][0].name()
    ours, expected = (torch.autograd.grad(F.silu(y).sum(), [x, *conv.parameters()]) for y in (fast, conv(x)))
    for one, other in zip(ours, expected, strict=True):
        assert (one - other).norm() < tolerance * other.norm()


def channels_last(*shape):
    return torch.randn(shape).contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(
    ("operation", "shapes"),
    [
        (F.gelu, [(2, 5, 6, 7)]),
        (lambda x, weight: F.conv2d(x, weight, None, (2, 2), (0, 0), (1, 1), 1), [(4, 3, 161, 160), (48, 3, 1, 1)]),
        (lambda q, k, v, bias: F.scaled_dot_product_attention(q, k, v, attn_mask=bias[0]), [(2, 3, 9, 9)] * 4),
    ],
    ids=["gelu", "strided pointwise convolution", "attention with a bias"],
)
def test_values_and_gradients_equal_those_in_float64(operation, shapes):
    torch.manual_seed(0)
    inputs = [channels_last(*shape).requires_grad_() for shape in shapes]
    with FastCpuKernels():
        ours = operation(*inputs)
    expected = operation(*(x.double().contiguous() for x in inputs)).float()
    results = ([y, *torch.autograd.grad(y.sin().sum(), inputs)] for y in (ours, expected))
    for one, other in zip(*results, strict=True):
        assert (one - other).norm() < 1e-4 * other.norm()


@pytest.mark.parametrize(("shape", "padding"), [((2, 64, 33, 35), 1), ((1, 65, 46, 50), 0), ((1, 64, 3, 2100), 1)])
def test_winograds_values_and_gradients_equal_those_in_float64(shape, padding):
    torch.manual_seed(0)
    conv, x = torch.nn.Conv2d(shape[1], 66, 3, padding=padding), channels_last(*shape).requires_grad_()
    with FastCpuKernels():
        ours = conv(x)
    assert "Winograd" in ours.grad_fn.name()
    expected = F.conv2d(x.double(), conv.weight.double(), conv.bias.double(), padding=padding).float()
    results = ([y, *torch.autograd.grad(y.add_(1).sin().sum(), [x, *conv.parameters()])] for y in (ours, expected))
    for one, other in zip(*results, strict=True):
        assert (one - other).norm() < 2e-5 * other.norm()
