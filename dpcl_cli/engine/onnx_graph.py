"""A predictor as one ONNX graph, for images of any size.

Tracing with unknown sizes is slow. So the segmenter is traced once, by itself, and then spliced in for each view
(a scale, mirrored or not) that the predictor takes. The views share its weights.
"""

import logging
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import onnx_ir as ir
import torch
from onnx_ir.passes import common as passes
from onnxscript import opset18 as op
from torch import Tensor, nn

from dpcl_cli.engine.compute import to_signed
from dpcl_cli.engine.predictor import Network, Predictor
from dpcl_cli.engine.traceable import blend_windows, resize_pixels
from dpcl_cli.method.projection import project_to_source

INPUT, OUTPUTS = "image", ("classes", "probabilities")
TRACED_SIZE = (300, 460)
DOMAIN, VIEW = "dpcl", "View"


class _Traceable(Predictor):
    """The two functions to trace. In `whole`, a placeholder stands for each call of `view`."""

    def whole(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        size = pixels.shape[:2]
        if height := self.settings.height:
            pixels = resize_pixels(pixels, height, max(round(size[1] * height / size[0]), 1))
        image = to_signed(pixels[None])
        if self.projection.projector is not None:
            image = project_to_source(self.projection.projector, image, self.projection.centres)
        probabilities = self.probabilities(image, self.network)
        return self.network.resize(probabilities, size)[0].argmax(0).byte(), probabilities[0]

    def view(self, image: Tensor) -> Tensor:
        def segment(batch: Tensor) -> Tensor:
            return self._segment(batch, self.network)[1]

        side = self.network.trunk.window
        return blend_windows(image, segment, side, self.network.feature_side) if side else segment(image)

    def _blend_windows(self, image: Tensor, network: Network) -> Tensor:
        shape = (1, len(self.network.prototypes), *map(self.network.feature_side, image.shape[2:]))
        return torch.onnx.ops.symbolic(f"{DOMAIN}::{VIEW}", [image], dtype=image.dtype, shape=shape, version=1)


class _Function(nn.Module):
    """The exporter takes only modules, and finds the weights among their children."""

    def __init__(self, function: Callable[[Tensor], Any], weights: nn.Module | None) -> None:
        super().__init__()
        self.function, self.weights = function, weights

    def forward(self, x: Tensor) -> Any:
        return self.function(x)


def build_graph(predictor: Predictor, metadata: dict[str, str]) -> bytes:
    """The content of the ONNX file. `predictor` must be on the CPU, in float32."""
    traceable = _Traceable(predictor.projection, predictor.segmenter, predictor.settings, predictor.seed)
    for layer in traceable.network.modules():  # its own copy
        if isinstance(layer, nn.Conv2d) and type(layer).__name__ == "Conv2dSame" and layer.dilation == (1, 1):
            layer.forward = partial(_convolve_same, layer)  # type: ignore[method-assign]
    # The tracer takes a size of 1 for a constant, so the example must have several windows each way.
    example = [side + 2 * (predictor.network.trunk.window or 0) for side in TRACED_SIZE]
    with _quiet(), torch.no_grad():
        view = _trace(traceable.view, traceable.network, torch.zeros(1, 3, *example), (2, 3))
        pixels = torch.zeros(*TRACED_SIZE, 3, dtype=torch.uint8)
        model = _trace(traceable.whole, predictor.projection.projector, pixels, (0, 1))
        _splice(model, view.graph)
    count = len(predictor.network.prototypes)
    shapes = [("height", "width", 3), ("height", "width"), (count, "rows", "columns")]
    for value, name, shape in zip([*model.graph.inputs, *model.graph.outputs], [INPUT, *OUTPUTS], shapes, strict=True):
        value.name, value.shape = name, ir.Shape(shape)
    model.metadata_props.update(metadata)
    return ir.to_proto(model).SerializeToString()


def _convolve_same(conv: nn.Conv2d, x: Tensor) -> Tensor:
    """timm's TensorFlow-style convolution as ONNX's own. Tracing timm's arithmetic for the padding takes minutes."""
    sides = [(side + stride - 1) // stride for side, stride in zip(x.shape[2:], conv.stride, strict=True)]
    return torch.onnx.ops.symbolic(
        "Conv",
        [x, conv.weight, conv.bias],
        {"auto_pad": "SAME_UPPER", "strides": list(conv.stride), "group": conv.groups},
        dtype=x.dtype,
        shape=(x.shape[0], conv.out_channels, *sides),
        version=op.version,
    )


def _trace(function: Callable[[Tensor], Any], weights: nn.Module | None, x: Tensor, axes: Sequence[int]) -> ir.Model:
    # Left to trace by itself, the exporter would build assertions on sizes: it fails at some, and ONNX keeps none.
    sizes = [dict.fromkeys(axes, torch.export.Dim.DYNAMIC)]
    traced = torch.export.export(_Function(function, weights).eval(), (x,), dynamic_shapes=sizes, strict=False)
    translations: dict[Any, Any] = {operator.mul: _multiply, round: _round}
    program = torch.onnx.export(traced, custom_translation_table=translations, opset_version=op.version, verbose=False)
    assert program is not None
    return program.model


def _multiply(size: Any, factor: Any) -> Any:
    """A size times a scale is a double, as in Python: in float32, 45 × 0.7 would round to another size."""
    if isinstance(factor, float):
        double: Any = ir.tensor(factor, ir.DataType.DOUBLE)
        size, factor = op.Cast(size, to=ir.DataType.DOUBLE), op.Constant(value=double)
    return op.Mul(size, factor)


def _round(size: Any, digits: None = None) -> Any:
    return op.Cast(op.Round(size), to=ir.DataType.INT64)


def _splice(model: ir.Model, view: ir.Graph) -> None:
    """Replace each placeholder with the nodes of `view`, as a function that is given its weights as arguments."""
    weights = [view.initializers.pop(name) for name in list(view.initializers)]
    shared = [ir.val(f"segmenter.{weight.name}", const_value=weight.const_value) for weight in weights]
    view.inputs.extend(weights)
    for weight in shared:
        model.graph.register_initializer(weight)
    for node in model.graph:
        if node.domain == DOMAIN:
            node.resize_inputs(1 + len(shared))
            for index, weight in enumerate(shared, 1):
                node.replace_input_with(index, weight)
    model.functions[DOMAIN, VIEW, ""] = ir.Function(DOMAIN, VIEW, graph=view, attributes=[])
    # The exporter's notes hold stack traces, with the paths of this installation.
    for step in (passes.InlinePass, passes.RemoveUnusedOpsetsPass, passes.ClearMetadataAndDocStringPass):
        step()(model)
    # The traced shapes give all views' sizes the same names, and the traced types take doubles for floats.
    for node in model.graph:
        for value in node.outputs:
            if not value.is_graph_output():
                value.shape = value.type = None


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals. The comparison with PyTorch is what judges its work."""
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(previous)
