"""Flattens a graph of objects to data, and restores it. Unlike pickling, that runs no code that the data names.

An object is restored by setting its attributes on a bare instance, and its class must be in the caller's list. What was
one object is one again. Arrays keep their strides, and those that shared memory still do, be they numpy's or Warp's.

A value is itself if JSON has its type, and otherwise `[n]`, for node n. A node is a list that starts with its kind.
"""

import ctypes
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from importlib import import_module
from typing import Any

import numpy as np

from fleshkeys.runtime.per_thread import THREAD_LOCALS
from fleshkeys.runtime.warp_setup import wp

Graph = dict[str, Any]  # the "root" value, the "nodes", and for each array its "places": a block, and an offset in it

_JSON_TYPES = (type(None), bool, int, float, str)
_NUMBER_KINDS = "biuf"
# A launch checks these types by identity first, and their equals more slowly.
_NAMED_WARP_TYPES = (wp.vec2, wp.vec3, wp.vec4, wp.vec2i, wp.vec3i, wp.vec4i, wp.mat22, wp.mat33, wp.mat44)


class UnstorableError(TypeError):
    """The graph holds something that is not data, or an object whose class is not listed."""


def flatten(root: Any, classes: Container[str], shared: Mapping[str, Any]) -> tuple[Graph, list[np.ndarray]]:
    """Return what `root` reaches as a graph that JSON can hold, and as blocks of bytes (B,).

    `classes` are the full names of the classes and Warp structs that may occur. The `shared` objects are only referred
    to by name. Values that are `per_thread` are left out. The blocks are the arrays' own memory, and keep them alive.
    """
    flattener = _Flattener(classes, shared)
    value = flattener.add(root, type(root).__name__)
    places, blocks = _memory_blocks(flattener.arrays)
    return {"root": value, "nodes": flattener.nodes, "places": places}, blocks


def restore(graph: Graph, blocks: list[np.ndarray], classes: Container[str], shared: Mapping[str, Any]) -> Any:
    """Return the root that `flatten` was given. Its arrays are views of the blocks.

    Raises LookupError, TypeError or ValueError for a graph that `flatten` did not make with these classes and names.
    """
    return _Restorer(graph, blocks, classes, shared).value(graph["root"])


def _class_name_of(item: Any) -> str:
    """Return the full name of an object's class, or of its Warp struct."""
    python_class = item.cls if wp.types.is_struct(item) else type(item)
    return f"{python_class.__module__}.{python_class.__qualname__}"


def _is_warp_number(kind: Any) -> bool:
    """Return whether a type is one of Warp's scalars, vectors or matrices."""
    checks = (wp.types.type_is_scalar, wp.types.type_is_vector, wp.types.type_is_matrix)
    return kind is wp.bool or any(check(kind) for check in checks)


class _Flattener:
    def __init__(self, classes: Container[str], shared: Mapping[str, Any]) -> None:
        self.nodes: list[list[Any]] = [["shared", name] for name in shared]
        self.arrays: list[np.ndarray] = []
        self._classes = classes
        self._indices = {id(item): index for index, item in enumerate(shared.values())}
        self._visited: list[Any] = []  # kept alive, so that no id is used again

    def add(self, item: Any, path: str) -> Any:
        """Return the value for an item. `path` says how the root reaches it."""
        if type(item) in _JSON_TYPES:
            return item
        if id(item) not in self._indices:
            index = len(self.nodes)
            self._indices[id(item)] = index
            self._visited.append(item)
            self.nodes.append([])
            self.nodes[index] = self._node(item, path)
        return [self._indices[id(item)]]

    def _node(self, item: Any, path: str) -> list[Any]:
        kind = type(item)
        if kind in (list, tuple):
            return [kind.__name__, self._items(item, path)]
        if kind is dict:
            return ["dict", self._items(item, path), [self.add(item[key], f"{path}[{key!r}]") for key in item]]
        if kind is slice:
            return ["slice", self._items((item.start, item.stop, item.step), path)]
        if kind is np.ndarray and item.dtype.kind in _NUMBER_KINDS:
            self.arrays.append(item)
            return ["array", len(self.arrays) - 1, item.dtype.str, item.shape, item.strides]
        if isinstance(item, np.generic) and item.dtype.kind in _NUMBER_KINDS:
            return ["number", item.dtype.str, item.item()]
        if kind is wp.array and _is_warp_number(item.dtype):
            return ["warp_array", self.add(item.numpy(), path), item.ndim, str(item.device)]
        if _is_warp_number(kind):
            values = (
                np.ctypeslib.as_array(item) if isinstance(item, ctypes.Array) else np.array(item.value, kind._type_)
            )
            return ["warp_value", self.add(values, path)]
        return self._instance_node(item, path)

    def _instance_node(self, item: Any, path: str) -> list[Any]:
        class_name = _class_name_of(item)
        if class_name not in self._classes:
            raise UnstorableError(f"{path} is a {class_name}, which is neither plain data nor a listed class")
        if isinstance(item, Enum):
            return ["member", class_name, item.name]
        if isinstance(item, tuple):
            return ["named_tuple", class_name, self._items(item, path)]
        is_struct = wp.types.is_struct(item)
        names = item._cls.vars if is_struct else sorted(vars(item).keys() - {THREAD_LOCALS})
        attributes = {name: self.add(getattr(item, name), f"{path}.{name}") for name in names}
        return ["struct" if is_struct else "object", class_name, attributes]

    def _items(self, items: Iterable[Any], path: str) -> list[Any]:
        return [self.add(item, f"{path}[{index}]") for index, item in enumerate(items)]


def _memory_blocks(arrays: list[np.ndarray]) -> tuple[list[tuple[int, int]], list[np.ndarray]]:
    """Return each array's block and the offset of its first item there, and the blocks: runs of overlapping arrays."""
    places = [(0, 0)] * len(arrays)  # an empty array needs none
    spans: list[_Span] = []
    bounds = [(*_address_bounds(array), index) for index, array in enumerate(arrays) if array.size]
    for start, stop, index in sorted(bounds):
        if not spans or start >= spans[-1].stop:
            spans.append(_Span(start, stop, arrays[index]))
        spans[-1].stop = max(spans[-1].stop, stop)
        places[index] = (len(spans) - 1, arrays[index].ctypes.data - spans[-1].start)
    return places, [np.asarray(span) for span in spans]


@dataclass
class _Span:
    """A range of addresses, which numpy takes for an array of bytes."""

    start: int
    stop: int
    owner: np.ndarray  # keeps the memory alive

    @property
    def __array_interface__(self) -> dict[str, Any]:
        return {"version": 3, "typestr": "|u1", "shape": (self.stop - self.start,), "data": (self.start, True)}


def _address_bounds(array: np.ndarray) -> tuple[int, int]:
    """Return the address of the lowest byte of an array that is not empty, and the address after its highest."""
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)]
    start = array.ctypes.data + sum(reach for reach in reaches if reach < 0)
    stop = array.ctypes.data + sum(reach for reach in reaches if reach > 0) + array.itemsize
    return start, stop


class _Restorer:
    def __init__(
        self, graph: Graph, blocks: list[np.ndarray], classes: Container[str], shared: Mapping[str, Any]
    ) -> None:
        self._graph = graph
        self._blocks = blocks
        self._classes = classes
        self._shared = shared
        self._restored: dict[int, Any] = {}

    def value(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        (index,) = value
        if index not in self._restored:
            self._restored[index] = self._item(index)
        return self._restored[index]

    def _item(self, index: int) -> Any:
        """Return what a node stands for. A mutable item is noted before its contents, which may lead back to it."""
        match self._graph["nodes"][index]:
            case ["shared", name]:
                return self._shared[name]
            case ["tuple", values]:
                return tuple(map(self.value, values))
            case ["slice", values]:
                return slice(*map(self.value, values))
            case ["list", values]:
                item = self._restored[index] = []
                item.extend(map(self.value, values))
                return item
            case ["dict", keys, values]:
                mapping = self._restored[index] = {}
                mapping.update(zip(map(self.value, keys), map(self.value, values), strict=True))
                return mapping
            case ["array", place, dtype, shape, strides]:
                block, offset = self._graph["places"][place]
                return self._array(block, offset, _number_type(dtype), shape, strides)
            case ["number", dtype, number]:
                return _number_type(dtype).type(number)
            case ["warp_array", values, axes, device]:
                return _warp_array(self.value(values), axes, device)
            case ["warp_value", values]:
                numbers = self.value(values)
                return _warp_type(numbers, 0)(*numbers.ravel().tolist())
            case ["member", class_name, name]:
                return self._class(class_name)[name]
            case ["named_tuple", class_name, values]:
                return tuple.__new__(self._class(class_name), map(self.value, values))
            case ["struct", class_name, attributes]:
                struct = self._class(class_name).instance_type()
                for name, value in attributes.items():
                    setattr(struct, name, self.value(value))
                return struct
            case ["object", class_name, attributes]:
                instance = self._restored[index] = object.__new__(self._class(class_name))
                vars(instance).update({name: self.value(value) for name, value in attributes.items()})
                return instance
        raise ValueError(f"Node {index} is of no known kind")

    def _class(self, name: str) -> Any:
        if name not in self._classes:
            raise LookupError(f"{name} is not a listed class")
        module, _, class_name = name.rpartition(".")
        return getattr(import_module(module), class_name)

    def _array(self, block: int, offset: int, dtype: np.dtype, shape: list[int], strides: list[int]) -> np.ndarray:
        if 0 in shape:
            return np.empty(shape, dtype)
        # scipy copies an array whose base has over twice as many items, so the base must not be the block of bytes.
        memory = self._blocks[block].data
        base = np.frombuffer(memory, dtype, len(memory) // dtype.itemsize)
        return np.ndarray(shape, dtype, base, offset, strides)


def _number_type(name: str) -> np.dtype:
    dtype = np.dtype(name)
    if dtype.kind not in _NUMBER_KINDS:
        raise TypeError(f"{dtype} is not a type of number")
    return dtype


def _warp_array(values: np.ndarray, axes: int, device: str) -> Any:
    """Return a Warp array with the first `axes` of the values. On the CPU it shares their memory."""
    dtype = _warp_type(values, axes)
    if not values.size:
        return wp.empty(values.shape[:axes], dtype=dtype, device=device)
    return wp.array(values, dtype=dtype, device=device, copy=device != "cpu")


def _warp_type(values: np.ndarray, axes: int) -> Any:
    """Return Warp's type of scalar, vector or matrix for what lies beyond the first `axes` of the values."""
    scalar_type = wp.dtype_from_numpy(values.dtype)
    shape = values.shape[axes:]
    if not shape:
        return scalar_type
    made = wp.types.vector(shape[0], scalar_type) if len(shape) == 1 else wp.types.matrix(shape, scalar_type)
    return next((named for named in _NAMED_WARP_TYPES if wp.types.types_equal(named, made)), made)
