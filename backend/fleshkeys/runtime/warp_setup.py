"""Initialises NVIDIA Warp, and has helpers for its arrays and recorded launches. Import `wp` from here."""

import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import warp as wp
from warp._src import context

from fleshkeys.runtime.native_paths import narrow_path

wp.config.enable_backward = False
wp.config.log_level = wp.LOG_WARNING

__all__ = ["EMULATED_GPU", "csr_to_warp", "is_gpu", "read_back", "record_launch", "to_warp", "wp"]


def _initialise_quietly() -> None:
    """Initialise Warp with stderr muted: without an NVIDIA driver it prints a warning that no option turns off.

    Not on Windows: there Warp's libraries keep the handle that stderr had when they were loaded, and would stay mute.
    """
    if sys.platform == "win32":
        wp.init()
        return
    sys.stderr.flush()
    saved_stderr = os.dup(2)
    null_device = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(null_device, 2)
        wp.init()
    finally:
        os.dup2(saved_stderr, 2)
        os.close(saved_stderr)
        os.close(null_device)


def _serialise_module_loading() -> None:
    """Patch a lock around Warp's loading of modules.

    Warp loads a module at its first launch. If two threads do so at once, the later unloads code that the other runs.
    """
    lock = threading.RLock()

    def locked(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            with lock:
                return method(*arguments, **keywords)

        return wrapper

    for owner, name in (wp.Module, "load"), (context.ModuleExec, "get_kernel_hooks"):
        setattr(owner, name, locked(getattr(owner, name)))


def _narrow_cuda_paths() -> None:
    """Patch Warp's CUDA compiler and loader. It gives them paths in UTF-8, which fail under a name such as Jürgen."""
    assert context.runtime
    library = context.runtime.core

    def narrowing(function: Callable[..., Any], path_places: tuple[int, ...]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            return function(*(narrow_path(each) if at in path_places else each for at, each in enumerate(arguments)))

        return wrapper

    library.wp_cuda_compile_program = narrowing(library.wp_cuda_compile_program, (4, 16))  # the headers, the output
    library.wp_cuda_load_module = narrowing(library.wp_cuda_load_module, (1,))


_initialise_quietly()
_serialise_module_loading()
_narrow_cuda_paths()


def to_warp(values: Any, dtype: Any, device: str = "cpu") -> Any:
    """Return the values as a 1-D Warp array. On the CPU it shares their memory if they are contiguous and that type.

    A Warp array is returned as it is, so that a caller who keeps one can change what a recorded launch reads.
    """
    if isinstance(values, wp.array):
        return values
    dtype = {int: wp.int32, float: wp.float32}.get(dtype, dtype)
    scalar_type = wp.dtype_to_numpy(getattr(dtype, "_wp_scalar_type_", dtype))
    item_shape = getattr(dtype, "_shape_", ())
    values = np.ascontiguousarray(values, scalar_type).reshape(-1, *item_shape)
    if not len(values):
        return wp.empty(0, dtype=dtype, device=device)
    return wp.array(values, dtype=dtype, device=device, copy=device != "cpu")


def read_back(array: Any) -> np.ndarray:
    """Return a copy of a Warp array, which later launches leave alone. On a GPU it waits for all earlier ones."""
    return array.numpy().copy() if array.device.is_cpu else array.numpy()


def csr_to_warp(matrix: Any, device: str = "cpu") -> list[Any]:
    """Return a CSR matrix as three Warp arrays: the row starts, the columns and the values."""
    row_starts = to_warp(matrix.indptr, int, device)
    columns = to_warp(matrix.indices, int, device)
    values = to_warp(matrix.data, float, device)
    return [row_starts, columns, values]


def record_launch(kernel: Any, count: int | tuple[int, int], *arguments: Any) -> list[wp.Launch]:
    """Return a list of one launch of `count` threads, to be run many times, or an empty list if `count` is 0.

    The launch keeps its arrays alive.
    """
    if not count:
        return []
    device = next(argument.device for argument in arguments if isinstance(argument, wp.array))
    return [wp.launch(kernel, count, list(arguments), device=device, record_cmd=True)]


class _EmulatedGpu(str):
    """Equal to "cpu" for Warp, but told apart by identity in `is_gpu`."""


EMULATED_GPU = _EmulatedGpu("cpu")
"""A device that runs the algorithms meant for a GPU on Warp's CPU device, so that tests reach them without one."""


def is_gpu(device: str) -> bool:
    """Return whether a kernel's threads may run in parallel. On the CPU they run in order, which some rely on."""
    return device != "cpu" or device is EMULATED_GPU
