"""Export a bound corrector as an ONNX graph, for a game engine: `weights` (1, K) in, `correction` (V, 3) out."""

import os
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from fleshkeys.inference.corrector import Corrector
from fleshkeys.protocol.atomic import atomic_write
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message

OPSET = 17
IR_VERSION = 8


def export_onnx(bound: Message, names: Sequence[str], path: str | os.PathLike[str]) -> None:
    """Write the graph of `Corrector.correction`, without inertia. Its metadata lists the shapes' `names` in order."""
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError as error:
        raise FleshKeysError("Export needs ONNX. Run: pip install onnx") from error
    if bound.group("gradients"):
        raise FleshKeysError("ONNX has no sparse solve for deformation gradients. Train with displacements.")
    arrays = bound.arrays
    nodes = []
    constants = []
    numbers = count()

    def constant(value: Any) -> str:
        array = np.asarray(value)
        name = f"c{next(numbers)}"
        constants.append(numpy_helper.from_array(array.astype("f4" if array.dtype.kind == "f" else "i8"), name))
        return name

    def node(operator: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        """Add one operation, and return its output's name. Inputs that are not names become constants."""
        input_names = [value if isinstance(value, str) else constant(value) for value in inputs]
        name = name or f"n{next(numbers)}"
        nodes.append(helper.make_node(operator, input_names, [name], **attributes))
        return name

    at_points = node("Identity", np.zeros(arrays["points"].size + 3))  # with a zero vector for unbound vertices
    for networks in Corrector(bound).displacement_networks:
        x = "weights"
        for depth, (weight, bias) in enumerate(networks.layers):
            if depth > 0:
                x = node("Relu", x)
            x = node("Add", node("MatMul", x, weight), bias)
        for network, rows, basis in networks.blocks:
            latents = node("Slice", node("Gather", x, network), [0], [len(basis)], [1])
            term = node("Reshape", node("MatMul", latents, basis), [-1])
            at_points = node("ScatterElements", at_points, rows, term, reduction="add")
    at_points = node("Reshape", at_points, [-1, 3])

    at_vertices = node("Gather", at_points, arrays["follows"])
    if len(arrays["blended"]):
        corners = node("Gather", at_points, arrays["corners"])
        interpolated = node("Reshape", node("MatMul", arrays["shares"][:, None], corners), [-1, 3])
        at_vertices = node("ScatterND", at_vertices, arrays["blended"][:, None], interpolated)
    solved = bound.group("solved")
    if solved:
        linear_part = node("Add", node("MatMul", "weights", solved["tensor"][:-1]), solved["tensor"][-1])
        flat = node("Reshape", at_vertices, [-1])
        flat = node("ScatterElements", flat, solved["rows"], node("Reshape", linear_part, [-1]), reduction="add")
        at_vertices = node("Reshape", flat, [-1, 3])
    node("Identity", at_vertices, name="correction")

    graph_input = helper.make_tensor_value_info("weights", TensorProto.FLOAT, [1, len(names)])
    graph_output = helper.make_tensor_value_info("correction", TensorProto.FLOAT, [len(arrays["follows"]), 3])
    graph = helper.make_graph(nodes, "FleshKeys corrector", [graph_input], [graph_output], constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
    helper.set_model_props(model, {"shapes": "\n".join(names)})
    with atomic_write(path) as file:
        file.write(model.SerializeToString())
