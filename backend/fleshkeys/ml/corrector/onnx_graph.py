"""Build an ONNX graph, node by node or by tracing array code. The `onnx` package is imported only to finish it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fleshkeys.inference.contact_network import ArrayOps

OPSET = 17
IR_VERSION = 8


class OnnxGraph:
    """Values are known by their names."""

    def __init__(self) -> None:
        self._nodes: list[tuple[str, list[str], str, dict[str, Any]]] = []
        self._constants: dict[str, np.ndarray] = {}

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        name = f"c{len(self._constants)}"
        self._constants[name] = array.astype("f4" if array.dtype.kind == "f" else "i8")
        return name

    def node(self, operator: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        """Add one operation, and return its output's name. Inputs that are not names become constants."""
        input_names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        name = name or f"n{len(self._nodes)}"
        self._nodes.append((operator, input_names, name, attributes))
        return name

    def array_ops(self) -> ArrayOps:
        """Return the operations by which a `ContactNetwork` adds itself to the graph."""

        def concatenate(parts: Sequence[Traced], axis: int) -> Traced:
            name = self.node("Concat", *(part.name for part in parts), axis=axis)
            return Traced(self, name, np.concatenate([part.like for part in parts], axis).shape)

        return ArrayOps(
            constant=lambda array: Traced(self, self.constant(np.asarray(array, np.float32)), array.shape),
            relu=lambda x: x.apply("Relu", x.shape),
            concatenate=concatenate,
            product=Traced.__matmul__,
            largest=lambda x: x.apply("ReduceMax", (*x.shape[:-1], 1), axes=[-1]),
            detach=lambda x: x,
        )

    def serialise(self, shapes: dict[str, list[int]], metadata: dict[str, str]) -> bytes:
        """Return the file's content. `shapes` has that of the one input, and then that of the one output, by name."""
        from onnx import TensorProto, helper, numpy_helper

        nodes = [helper.make_node(operator, inputs, [name], **more) for operator, inputs, name, more in self._nodes]
        used = {name for _, inputs, _, _ in self._nodes for name in inputs}
        constants = [numpy_helper.from_array(array, name) for name, array in self._constants.items() if name in used]
        first, last = (helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items())
        graph = helper.make_graph(nodes, "FleshKeys corrector", [first], [last], constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
        helper.set_model_props(model, metadata)
        return bytes(model.SerializeToString())


def _elementwise(operator: str, is_reversed: bool = False) -> Any:
    def method(self: "Traced", other: "Traced | float") -> "Traced":
        operands = [self.name, other.name if isinstance(other, Traced) else float(other)]
        name = self.graph.node(operator, *(operands[::-1] if is_reversed else operands))
        return Traced(self.graph, name, np.broadcast_shapes(self.shape, getattr(other, "shape", ())))

    return method


class Traced:
    """A float array in a graph. It acts like numpy's, as far as `inference.contact_network` needs."""

    __add__ = __radd__ = _elementwise("Add")
    __mul__ = __rmul__ = _elementwise("Mul")
    __sub__ = _elementwise("Sub")
    __rsub__ = _elementwise("Sub", is_reversed=True)
    __truediv__ = _elementwise("Div")
    __rtruediv__ = _elementwise("Div", is_reversed=True)
    __pow__ = _elementwise("Pow")

    def __init__(self, graph: OnnxGraph, name: str, shape: tuple[int, ...]) -> None:
        self.graph = graph
        self.name = name
        self.shape = shape

    @property
    def like(self) -> np.ndarray:
        """An array of this shape, from which numpy tells the shape of a result."""
        return np.zeros(self.shape, bool)

    def apply(self, operator: str, shape: tuple[int, ...], *inputs: Any, **attributes: Any) -> "Traced":
        return Traced(self.graph, self.graph.node(operator, self.name, *inputs, **attributes), shape)

    def __neg__(self) -> "Traced":
        return self.apply("Neg", self.shape)

    def __abs__(self) -> "Traced":
        return self.apply("Abs", self.shape)

    def __matmul__(self, other: "Traced") -> "Traced":
        return self.apply("MatMul", (*self.shape[:-1], other.shape[-1]), other.name)

    def __getitem__(self, index: tuple[Any, ...]) -> "Traced":
        """The index is an ellipsis, and then slices with no step, or None."""
        slices = [each for each in index[1:] if each is not None]
        axes = range(-len(slices), 0)
        starts, ends, _ = zip(*(each.indices(self.shape[a]) for each, a in zip(slices, axes, strict=True)), strict=True)
        sliced = self.apply("Slice", self.like[(..., *slices)].shape, starts, ends, axes)
        return sliced.reshape(*self.like[index].shape) if None in index else sliced

    def reshape(self, *shape: int) -> "Traced":
        shape = self.like.reshape(shape).shape
        return self.apply("Reshape", shape, shape)

    def sum(self, axis: int, keepdims: bool = False) -> "Traced":
        return self.apply("ReduceSum", self.like.any(axis, keepdims=keepdims).shape, [axis], keepdims=int(keepdims))

    def swapaxes(self, first: int, second: int) -> "Traced":
        order = list(range(len(self.shape)))
        order[first], order[second] = order[second], order[first]
        return self.apply("Transpose", self.like.swapaxes(first, second).shape, perm=order)
