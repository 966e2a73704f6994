"""A predictor as one ONNX graph, for images of any size."""

import logging
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import onnx_ir as ir
import torch
from onnx_ir.passes import common as passes
from onnxscript import opset18 as op
from torch import Tensor, nn

from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.inference.predictor import Network, Predictor
from dpcl_cli.engine.onnx.shortcuts import without_proofs
from dpcl_cli.engine.onnx.traceable import blend_windows, resize_pixels

INPUT, OUTPUTS = "image", ("classes", "probabilities")
TRACED_SIZE = (900, 1060)


class _Traceable(Predictor):
    def _blend_windows(self, image: Tensor, network: Network) -> Tensor:
        def segment(batch: Tensor) -> Tensor:
            return self._segment(batch, network)[1]

        side = self.network.trunk.window
        return blend_windows(image, segment, side, self.network.output_side) if side else segment(image)


class _Graph(nn.Module):
    """The exporter takes only modules, and finds the weights among their children."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        whole = replace(predictor.projection, max_pixels=sys.maxsize)
        self.predictor = _Traceable(whole, predictor.segmenter, predictor.settings, predictor.seed)
        self.projector, self.segmenter = predictor.projection.projector, self.predictor.network
        for layer in self.segmenter.modules():  # its own copy
            if isinstance(layer, nn.Conv2d) and type(layer).__name__ == "Conv2dSame" and layer.dilation == (1, 1):
                layer.forward = partial(_convolve_same, layer)  # type: ignore[method-assign]
            if type(layer).__name__ == "MaskUnitAttention":  # Hiera's has five axes, and ONNX's fused one four
                layer.fused_attn = False  # type: ignore[assignment]

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        size = pixels.shape[:2]
        if height := self.predictor.settings.height:
            pixels = resize_pixels(pixels, height, max(round(size[1] * height / size[0]), 1))
        probabilities = self.predictor.probabilities(self.predictor.views(to_signed(pixels[None])), self.segmenter)
        return self.segmenter.resize(probabilities, size)[0].argmax(0).byte(), probabilities[0]


def build_graph(predictor: Predictor, metadata: dict[str, str]) -> bytes:
    """The content of the ONNX file. `predictor` must be on the CPU, in float32."""
    # The tracer takes a size of 1 for a constant, so the example must have several windows each way.
    height, width = (side + 2 * predictor.network.trunk.tile for side in TRACED_SIZE)
    example = height, width * math.ceil(height / (predictor.settings.height or height))
    with _quiet(), without_proofs(), torch.no_grad():
        model = _trace(_Graph(predictor).eval(), torch.empty(*example, 3, dtype=torch.uint8))
        # The exporter's notes hold stack traces, with the paths of this installation.
        passes.ClearMetadataAndDocStringPass()(model)
    for node in model.graph:
        for value in node.outputs:
            if not value.is_graph_output():
                value.shape = value.type = None  # the traced types take doubles for floats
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


def _trace(graph: nn.Module, pixels: Tensor) -> ir.Model:
    # Left to trace by itself, the exporter would build assertions on sizes: it fails at some, and ONNX keeps none.
    sizes = [dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC)]
    traced = torch.export.export(graph, (pixels,), dynamic_shapes=sizes, strict=False)
    program = torch.onnx.export(
        traced, custom_translation_table={round: _round}, opset_version=op.version, verbose=False
    )
    assert program is not None
    return program.model


def _round(size: Any, digits: None = None) -> Any:
    return op.Cast(op.Round(size), to=ir.DataType.INT64)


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
