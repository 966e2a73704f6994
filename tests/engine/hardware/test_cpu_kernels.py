"""Each of the other ways gives what torch's own does."""

from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware import cpu_fused
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.cpu_kernels import FastCpuKernels
from dpcl_cli.models.folding import convolve_fixed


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


def on_cpu(precision, cpu_kernels):
    return Compute.choose(Runtime(device="cpu", precision=precision, cpu_kernels=cpu_kernels)).autocast()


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
@pytest.mark.parametrize("cpu_kernels", [True, False])
def test_values_and_gradients_equal_those_in_float64(operation, shapes, cpu_kernels):
    torch.manual_seed(0)
    inputs = [channels_last(*shape).requires_grad_() for shape in shapes]
    with on_cpu("fp32", cpu_kernels):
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


@pytest.mark.parametrize(
    ("inputs", "outputs", "groups", "kernel", "dilation"),
    [(24, 24, 1, 3, 2), (20, 72, 1, 3, 6), (40, 20, 1, 5, 2), (80, 6, 2, 3, 6), (16, 16, 16, 3, 3), (32, 8, 1, 3, 6)],
)
@pytest.mark.parametrize("cpu_kernels", [True, False])
def test_dilated_gradients_in_bfloat16_equal_those_in_float32(inputs, outputs, groups, kernel, dilation, cpu_kernels):
    """With AVX-512's bfloat16, torch's own are wrong for all but the last, or crash."""
    torch.manual_seed(0)
    conv = torch.nn.Conv2d(inputs, outputs, kernel, 1, dilation * (kernel // 2), dilation, groups)
    x = channels_last(2, inputs, 33, 65).requires_grad_()
    with on_cpu("bf16", cpu_kernels):
        by_module = conv(x)
        by_keywords = F.conv2d(x, conv.weight, conv.bias, padding="same", dilation=dilation, groups=groups)
    assert by_module.dtype == by_keywords.dtype == torch.bfloat16
    expected, *ours = (
        torch.autograd.grad(F.silu(y).sum(), [x, *conv.parameters()]) for y in (conv(x), by_module, by_keywords)
    )
    for gradients in ours:
        for one, other in zip(gradients, expected, strict=True):
            assert (one - other).norm() < 2e-2 * other.norm()


def test_the_setting_leaves_torchs_own_kernels():
    conv, x = torch.nn.Conv2d(64, 64, 3, padding=1), channels_last(1, 64, 48, 48)
    for cpu_kernels in (True, False):
        with on_cpu("fp32", cpu_kernels):
            ours = conv(x)
        assert torch.equal(ours, conv(x)) != cpu_kernels


def private_operators(pointwise):
    return SimpleNamespace(_reorder_convolution_weight=lambda weight, *_: weight, _convolution_pointwise=pointwise)


@pytest.mark.parametrize(
    "operators",
    [
        SimpleNamespace(),
        private_operators(lambda x: x),
        private_operators(lambda x, weight, bias, padding, stride, *_: F.conv2d(x, weight, bias, padding, stride)),
        private_operators(lambda x, weight, bias, pad, stride, gaps, *_: F.conv2d(x, weight, bias, stride, pad, gaps)),
    ],
    ids=["gone", "other arguments", "another order", "no clamp"],
)
def test_a_fixed_convolution_is_right_when_torchs_private_operators_change(operators, monkeypatch):
    monkeypatch.setattr(torch.ops, "mkldnn", operators)
    monkeypatch.setattr(cpu_fused, "works", cpu_fused.works.__wrapped__)
    x, weight, bias = torch.randn(1, 4, 9, 9), torch.randn(5, 4, 3, 3), torch.randn(5)
    with FastCpuKernels():
        ours = convolve_fixed(x, weight, bias, ((2, 2), (1, 1), (1, 1), 1), 6.0)
    torch.testing.assert_close(ours, F.relu6(F.conv2d(x, weight, bias, 2, 1)))


@pytest.mark.skipif(not torch.backends.cpu.get_cpu_capability().startswith("AVX"), reason="needs AVX")
def test_this_torch_has_the_fused_convolution():
    assert cpu_fused.works()
