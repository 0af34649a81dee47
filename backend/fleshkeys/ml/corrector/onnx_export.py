"""Export a bound corrector as an ONNX graph, for a game engine: `weights` (1, K) in, `correction` (V, 3) out."""

import os
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from fleshkeys.inference.contact_network import ContactNetwork
from fleshkeys.inference.corrector import Corrector, bound_islands
from fleshkeys.ml.corrector.onnx_graph import OnnxGraph, Traced
from fleshkeys.protocol.atomic import atomic_write
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message


def export_onnx(bound: Message, names: Sequence[str], path: str | os.PathLike[str]) -> None:
    """Write the graph of `Corrector.correction`, without inertia. Its metadata lists the shapes' `names` in order."""
    if not find_spec("onnx"):
        raise FleshKeysError("Export needs ONNX. Run: pip install onnx")
    if bound.group("gradients"):
        raise FleshKeysError("ONNX has no sparse solve for deformation gradients. Train with displacements.")
    arrays = bound.arrays
    graph = OnnxGraph()
    node = graph.node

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
    ops = graph.array_ops()
    layers = {name: ops.constant(array) for name, array in bound.group("contact").items()}
    for island in bound_islands(bound):
        moved = ContactNetwork(island, layers, ops).displacements(Traced(graph, "weights", (1, len(names))))
        term = node("MatMul", moved.swapaxes(0, 1).name, arrays["from_head"][:3, :3].T)
        at_points = node("ScatterND", at_points, island["rows"][:, None], term, reduction="add")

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

    shapes = {"weights": [1, len(names)], "correction": [len(arrays["follows"]), 3]}
    with atomic_write(path) as file:
        file.write(graph.serialise(shapes, {"shapes": "\n".join(names)}))
