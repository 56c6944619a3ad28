"""The shipped model's numbers, taken from its ONNX files so that the two can never differ."""

from functools import cache
from typing import Literal, TypeAlias

import onnx
from onnx.numpy_helper import to_array

from readme_jax.imaging.frame import Array
from readme_jax.networks.weights import SHIPPED, read_checked

Weights: TypeAlias = dict[str, Array]
# The export leaves these unnamed. Each is the first right-hand factor of its shape.
MATRICES = {(64, 8): "read", (8, 64): "write", (16, 64): "spread", (64, 128): "enlarge"}


@cache
def shipped_weights(network: Literal["encoder", "decoder"]) -> Weights:
    """By the names in `export/compact.py`. Kernels are `(height, width, inputs, outputs)`."""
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
