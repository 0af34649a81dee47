"""Warp, set up once for every kernel of ours, and the choice of device."""

import os
import sys
from typing import Any

import numpy as np
import warp as wp

from fleshkeys.portable.errors import FleshKeysError

wp.config.enable_backward = False
wp.config.log_level = wp.LOG_WARNING

__all__ = ["choose_device", "on_device", "recorded", "wp"]


def _start_quietly() -> None:
    """Start Warp. Its native library warns on every machine without an NVIDIA driver, and has no switch for that."""
    sys.stderr.flush()
    stderr, silence = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(silence, 2)
        wp.init()
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
        os.close(silence)


_start_quietly()


def choose_device(name: str | None) -> str:
    """The device for element work: "cpu", unless "cuda" is asked for and present."""
    if name in (None, "cpu"):
        return "cpu"
    if name != "cuda":
        raise FleshKeysError(f"There is no device named {name!r}. Choose cpu or cuda.")
    if not wp.is_cuda_available():
        raise FleshKeysError("No CUDA device was found. Install the NVIDIA driver, or choose the device cpu.")
    return name


def on_device(values: Any, dtype: Any, device: str = "cpu") -> Any:
    """A Warp array of the values. On the CPU it shares their memory if they already have the right type."""
    dtype = {int: wp.int32, float: wp.float32}.get(dtype, dtype)
    scalar = wp.dtype_to_numpy(getattr(dtype, "_wp_scalar_type_", dtype))
    values = np.ascontiguousarray(values, scalar).reshape(-1, *getattr(dtype, "_shape_", ()))
    if not len(values):
        return wp.empty(0, dtype=dtype, device=device)
    return wp.array(values, dtype=dtype, device=device, copy=device != "cpu")


def recorded(kernel: Any, count: int, *arguments: Any) -> list[wp.Launch]:
    """A launch with its arguments packed once, to be run many times; none if there is nothing to do."""
    device = next(argument.device for argument in arguments if isinstance(argument, wp.array))
    return [wp.launch(kernel, count, list(arguments), device=device, record_cmd=True)] if count else []
