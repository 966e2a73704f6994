"""A predictor as one ONNX graph, for images of any size or of one."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from typing import Any

import onnx_ir as ir
import torch
from onnx_ir.passes import common as passes
from onnxscript import opset18 as op
from torch import Tensor, nn

from dpcl_cli.config import Predict
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.inference.predictor import Network, Predictor, working_size
from dpcl_cli.engine.onnx.shortcuts import without_proofs
from dpcl_cli.engine.onnx.traceable import blend_windows, resize_pixels
from dpcl_cli.models.folding import FoldedConv, clamp, is_tensorflow_conv

INPUT, OUTPUTS = "image", ("classes", "probabilities")
NETWORK = "network/"
"""Starts the names of the nodes that are inside the segmenter or the projector."""
TRACED_SIZE = (900, 1060)


class _Traceable(Predictor):
    def _views_at_once(self, views: Tensor) -> int:
        return 1 if self.network.trunk.window else len(views)  # each pass is traced anew

    def _blend_windows(self, image: Tensor, network: Network) -> Tensor:
        def segment(batch: Tensor) -> Tensor:
            return self._segment(batch, network)[1]

        side = self.network.trunk.window
        return blend_windows(image, segment, side, self.output_side) if side else segment(image)


class _Graph(nn.Module):
    """The exporter takes only modules, and finds the weights among their children."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self.predictor = _Traceable(predictor.projection, predictor.segmenter, predictor.settings, predictor.seed)
        self.projector, self.segmenter = predictor.projection.projector, self.predictor.network
        for layer in self.segmenter.modules():  # its own copy
            if isinstance(layer, FoldedConv) and layer.pads_as_tensorflow:
                layer.forward = partial(_convolve_folded_same, layer)  # type: ignore[method-assign]
            elif is_tensorflow_conv(layer):
                layer.forward = partial(_convolve_same, layer)  # type: ignore[method-assign]
            if type(layer).__name__ == "MaskUnitAttention":  # Hiera's has five axes, and ONNX's fused one four
                layer.fused_attn = False  # type: ignore[assignment]

    def forward(self, pixels: Tensor, stand_in: Tensor | None = None) -> tuple[Tensor, ...]:
        """The network reads the `stand_in`, if there is one, and what should be in its place is a third result.

        Its width is then a plain symbol. As a rounded quotient of two, it would take minutes to trace.
        """
        size, pixels = pixels.shape[:2], pixels.float()  # TensorRT takes bytes only as an input or an output
        if _resizes(self.predictor.settings):
            pixels = resize_pixels(pixels, *working_size(size, self.predictor.settings))
        image = to_signed((pixels if stand_in is None else stand_in)[None])
        probabilities = self.predictor.probabilities(self.predictor.views(image), self.segmenter)
        results = self.segmenter.resize(probabilities, size).argmax(1)[0].byte(), probabilities[0]
        return results if stand_in is None else (*results, pixels)


def build_graph(predictor: Predictor, size: tuple[int, int] | None, done: Callable[[], object]) -> ir.Model:
    """`predictor` is `without_windows`, on the CPU and in float32. `done` is called after tracing and translating."""
    # The tracer takes a size of 1 for a constant, so the example must have several windows each way, and padding.
    height, width = (side + 2 * predictor.network.trunk.tile for side in TRACED_SIZE)
    examples, any_side = [torch.empty(*size or (height, width), 3, dtype=torch.uint8)], torch.export.Dim.DYNAMIC
    settings, both = predictor.settings, {0: any_side, 1: any_side}
    if _resizes(settings) and not size:
        examples.append(torch.empty(height + 2 if settings.scale else settings.height or 0, height + 1, 3))
    axes = None if size else [both, both if settings.scale or settings.aspect_ratio else {1: any_side}][: len(examples)]
    with quiet(), without_proofs(), torch.no_grad():
        # Left to trace by itself, the exporter would build assertions on sizes: it fails at some, and ONNX keeps none.
        traced = torch.export.export(_Graph(predictor).eval(), tuple(examples), dynamic_shapes=axes, strict=False)
        done()
        program = torch.onnx.export(
            traced, custom_translation_table={round: _round}, opset_version=op.version, verbose=False
        )
        done()
    assert program is not None
    if len(examples) > 1:
        graph = program.model.graph
        ir.convenience.replace_all_uses_with(graph.inputs.pop(), graph.outputs.pop())
        graph.sort()
    _name_parts(program.model, None if size else len(predictor.network.prototypes))
    return program.model


def _resizes(settings: Predict) -> bool:
    return settings.scale != 1 if settings.scale else bool(settings.height)


def _name_parts(model: ir.Model, class_count: int | None) -> None:
    """With a `class_count`, the axes too."""
    for node in model.graph:
        if re.search("'(segmenter|projector)", node.metadata_props.get("pkg.torch.onnx.name_scopes", "")):
            node.name = f"{NETWORK}{node.name}"
        for value in node.outputs:
            if not value.is_graph_output():
                value.shape = value.type = None  # the traced types take doubles for floats
    # The exporter's notes hold stack traces, with the paths of this installation.
    passes.ClearMetadataAndDocStringPass()(model)
    shapes = [("height", "width", 3), ("height", "width"), (class_count, "rows", "columns")]
    for value, name, shape in zip([*model.graph.inputs, *model.graph.outputs], [INPUT, *OUTPUTS], shapes, strict=True):
        value.name, value.shape = name, ir.Shape(shape) if class_count else value.shape


def serialise(model: ir.Model) -> bytes:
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


def _convolve_folded_same(conv: FoldedConv, x: Tensor) -> Tensor:
    return conv.activation(clamp(_convolve_same(conv, x), conv.ceiling))


def _round(size: Any, digits: None = None) -> Any:
    return op.Cast(op.Round(size), to=ir.DataType.INT64)


@contextmanager
def quiet() -> Iterator[None]:
    """The exporter warns of its own internals. The comparison with PyTorch is what judges its work."""
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):  # an older one prints too
            yield
    finally:
        logging.disable(previous)
