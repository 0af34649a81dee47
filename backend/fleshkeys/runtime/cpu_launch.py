"""`wp.launch` for the CPU, at a fifth of its cost. A frame makes about a hundred, and each holds the GIL meanwhile.

A kernel's first launch goes through Warp, which checks the arguments. Later ones call its entry point directly.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from warp._src import context, types

from fleshkeys.runtime.warp_setup import wp


@dataclass(frozen=True)
class _EntryPoint:
    first_launch: wp.Launch  # which keeps the compiled code loaded
    pack_bounds: type[ctypes.Structure]
    pack_arguments: type[ctypes.Structure]
    converters: list[Callable[[Any], Any]]  # for each argument


_entry_points: dict[Any, _EntryPoint] = {}


def launch_on_cpu(kernel: Any, count: int, *arguments: Any) -> None:
    """Run `count` threads of a kernel, in turn. An array may be numpy's, if it is contiguous and of the right type."""
    if not count:
        return
    entry = _entry_points.get(kernel) or _entry_points.setdefault(kernel, _find_entry_point(kernel, arguments))
    packed = entry.pack_arguments(*[convert(value) for convert, value in zip(entry.converters, arguments, strict=True)])
    entry.first_launch.hooks.forward(ctypes.byref(entry.pack_bounds(count)), ctypes.byref(packed))


def _find_entry_point(kernel: Any, arguments: tuple[Any, ...]) -> _EntryPoint:
    launch = wp.launch(kernel, 1, list(arguments), device="cpu", record_cmd=True)
    packed, _ = context._build_cpu_args_structs(kernel, launch.hooks, launch.params, False)
    converters = [_converter(argument.type) for argument in kernel.adj.args]
    unbound = wp.Launch(kernel, launch.device, launch.hooks)  # it must not keep the first arguments alive
    return _EntryPoint(unbound, type(launch.bounds), type(packed), converters)


def _converter(declared: Any) -> Callable[[Any], Any]:
    """Return the function that turns an argument of a declared type into what ctypes takes."""
    if types.is_array(declared):
        return _array_converter(declared)
    if types.type_is_struct(declared):
        return lambda value: value.__ctype__()
    if types.type_is_composite(declared):
        return lambda value: declared.from_buffer_copy(np.asarray(value, declared._type_).tobytes())
    return float if types.type_is_float(types.type_to_warp(declared)) else int


def _array_converter(declared: Any) -> Callable[[Any], Any]:
    rank = declared.ndim
    item_shape = getattr(declared.dtype, "_shape_", ())
    scalar = np.dtype(wp.dtype_to_numpy(types.type_scalar_type(declared.dtype)))

    def convert(array: Any) -> Any:
        if not isinstance(array, np.ndarray):
            return array.__ctype__()
        if array.dtype != scalar or array.shape[rank:] != item_shape or not array.flags.c_contiguous:
            raise TypeError(f"A kernel takes contiguous {declared}, not {array.dtype} of shape {array.shape}")
        return types.array_t(array.ctypes.data, 0, rank, array.shape, array.strides)

    return convert
