"""Reads the shipped model's weights from its ONNX files, so JAX and onnxruntime share them."""

from functools import cache
from typing import Literal, TypeAlias

import onnx
from onnx.numpy_helper import to_array

from readme_jax.imaging.frame import Array
from readme_jax.networks.weights import SHIPPED, read_checked

Weights: TypeAlias = dict[str, Array]
# These constant matrices have no names in the ONNX files, so they are found by shape. Each is the
# first constant of its shape that is the right operand of a MatMul.
MATRICES = {(64, 8): "read", (8, 64): "write", (16, 64): "spread", (64, 128): "enlarge"}


@cache
def shipped_weights(network: Literal["encoder", "decoder"]) -> Weights:
    """Returns a network's weights, keyed by their names in `export/compact.py`.

    Convolution kernels are transposed to `(height, width, inputs, outputs)`.
    """
    graph = onnx.load_from_string(read_checked(SHIPPED / "robust", f"{network}.onnx")).graph
    weights = {}
    for tensor in graph.initializer:
        array = to_array(tensor)
        name = tensor.name.removeprefix("net.")
        weights[name] = array.transpose(2, 3, 1, 0).copy() if array.ndim == 4 else array
    constants = {n.output[0]: n.attribute[0].t for n in graph.node if n.op_type == "Constant"}
    for node in graph.node:
        if node.op_type == "MatMul" and node.input[1] in constants:
            matrix = to_array(constants[node.input[1]])
            weights.setdefault(MATRICES[matrix.shape], matrix)
    return weights
