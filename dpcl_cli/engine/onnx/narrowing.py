"""A graph's heavy layers in float16 or int8. Statistics, norms and the fusion stay in float32."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes import common as passes
from onnxruntime import quantization

from dpcl_cli.engine.onnx.graph import INPUT, NETWORK, quiet

# Operations that can stay narrow between two heavy layers, with how many of their first inputs are data.
INT8_BETWEEN = {"Relu": 1, "Clip": 1, "MaxPool": 1, "Resize": 1, "Concat": None}
HALF_BETWEEN: dict[str, int | None] = {
    **INT8_BETWEEN,
    "Clip": 3,
    "Add": 2,
    "Mul": 2,
    "Div": 2,
    **dict.fromkeys(("Erf", "Sigmoid", "Softmax", "Reshape", "Transpose", "Slice", "Split", "Squeeze", "Unsqueeze"), 1),
}


def to_half(model: ir.Model) -> None:
    graph, nodes = model.graph, _narrowed(model.graph, HALF_BETWEEN, {"Conv", "ConvTranspose", "MatMul", "Gemm"})
    halves: dict[ir.Value, ir.Value] = {}

    def cast(value: ir.Value, dtype: ir.DataType) -> ir.Value:
        name = f"{value.name}_{dtype.short_name()}"
        if (constant := ir.convenience.get_const_tensor(value)) is not None:
            tensor = ir.tensor(constant.numpy().clip(-65504, 65504).astype(np.float16), name=name)
            graph.register_initializer(result := ir.val(name, const_value=tensor))
            return result
        graph.append(ir.node("Cast", [value], {"to": dtype}, outputs=[result := ir.val(name)]))
        return result

    for node in nodes:
        for index, value in enumerate(_data(node, HALF_BETWEEN)):
            if value is not None:
                halves[value] = halves.get(value) or cast(value, ir.DataType.FLOAT16)
                node.replace_input_with(index, halves[value])
        for value in node.outputs:  # all readers get it back in float32, and the narrowed ones then skip that
            readers, restored = list(value.uses()), cast(value, ir.DataType.FLOAT)
            halves[restored] = value
            for reader, index in readers:
                reader.replace_input_with(index, restored)
    graph.sort()
    passes.RemoveUnusedNodesPass()(model)


def to_int8(model: ir.Model, frames: Iterable[np.ndarray]) -> ir.Model:
    """Each activation's range is the one that it has on `frames`."""
    nodes = [node for node in _narrowed(model.graph, INT8_BETWEEN, {"Conv", "MatMul"}) if _gains_from_int8(node)]
    _separate_readers(model.graph, set(nodes))
    passes.RemoveUnusedNodesPass()(model)
    feeds = ({INPUT: frame} for frame in frames)
    with tempfile.TemporaryDirectory() as folder, quiet():
        quantization.quantize_static(
            ir.to_proto(model),
            file := Path(folder, "int8.onnx"),
            SimpleNamespace(get_next=lambda: next(feeds, None)),
            op_types_to_quantize=sorted({node.op_type for node in nodes}),
            nodes_to_quantize=[node.name for node in nodes],
            per_channel=True,
            reduce_range=True,  # weights of 7 bits, or the sums overflow on a CPU without int8 instructions
        )
        return ir.from_proto(onnx.load(file))


def _separate_readers(graph: ir.Graph, quantised: set[ir.Node]) -> None:
    """Give each tensor that will be int8 a single reader, by way of copies.

    onnxruntime's fast kernels take uint8, which TensorRT refuses in a file. It converts int8 on loading, but only then.
    """

    def copied(value: ir.Value, operation: str = "Sum") -> ir.Value:
        graph.append(node := ir.node(operation, [value]))  # of one input; an Identity would be optimised away
        return node.outputs[0]

    for value in [value for node in graph for value in node.outputs if len(value.uses()) > 1]:
        readers = list(value.uses())
        shared = copied(value) if value.producer() in quantised else value
        for reader, index in readers:
            reader.replace_input_with(index, copied(shared, "Max") if reader in quantised else shared)
            shared = copied(shared) if reader in quantised else shared  # or equal copies would be merged again
    graph.sort()


def _gains_from_int8(node: ir.Node) -> bool:
    """Not attention's products, which have no weights, nor a layer on the image itself, where rounding shows most."""
    if node.op_type in INT8_BETWEEN:
        return True
    weight = ir.convenience.get_const_tensor(node.inputs[1]) if node.inputs[1] else None
    return weight is not None and (node.op_type != "Conv" or weight.numpy().shape[1] != 3)


def _narrowed(graph: ir.Graph, between: dict[str, int | None], heavy: set[str]) -> list[ir.Node]:
    """The `heavy` layers, and the operations that lie wholly `between` two of them, in the graph's order."""

    def is_heavy(node: ir.Node) -> bool:
        return node.op_type in heavy and (node.op_type.startswith("Conv") or str(node.name).startswith(NETWORK))

    after: set[ir.Node] = set()
    for node in graph:
        variables = [each for each in _data(node, between) if each and ir.convenience.get_const_tensor(each) is None]
        follows = node.op_type in between and variables and all(value.producer() in after for value in variables)
        if is_heavy(node) or follows:
            after.add(node)
    kept: set[ir.Node] = set()
    for node in reversed(graph):
        if node in after and (
            is_heavy(node) or node.op_type in ("Relu", "Clip") or kept.intersection(node.successors())
        ):
            kept.add(node)
    return [node for node in graph if node in kept]


def _data(node: ir.Node, between: dict[str, int | None]) -> list[ir.Value | None]:
    return list(node.inputs[: between.get(node.op_type)])
