"""A mock GPU: Warp's CPU under the name "cuda", made as unforgiving as a GPU. It shows no true race, and no speed.

Its kernels run their threads backward, its arrays are read back as copies, and new ones hold NaN. A launch fails if it
mixes devices, or drives the GPU from a second thread. Workers that start meanwhile get the same mock.
"""

import ctypes
import os
import threading
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from warp._src import codegen, context

from fleshkeys.protocol import messages
from fleshkeys.runtime.warp_setup import wp

NAME = "Mock GPU"
FAULT = "MOCK_GPU_FAULT"  # an environment variable: "wrong", "crash" or "memory"
USE_MARK = "MOCK_GPU_USE_MARK"  # an environment variable: a file that a launch on the GPU creates, in any process

_modules_on_gpu = defaultdict(dict)


def install(patch=None):
    """Plug the GPU in, until `patch` is undone."""
    patch = patch or pytest.MonkeyPatch()
    gpu = context.Device(context.runtime, "cuda")
    gpu.name = NAME
    gpu.arch = 86
    patch.setitem(context.runtime.device_map, "cuda", gpu)
    patch.setattr(context.runtime, "default_device", gpu)
    patch.setattr(wp, "is_cuda_available", lambda: True)
    patch.setattr(wp, "is_conditional_graph_supported", lambda: True)
    # Warp tells devices apart by their contexts. This one has none, so its captures would take in the CPU's launches.
    patch.setattr(context.Device, "__eq__", lambda a, b: a is b or (isinstance(b, str) and b == a.alias))
    _reverse_threads(patch, gpu)
    _separate_memory(patch, gpu)
    _check_launches(patch, gpu)
    start = "from fleshkeys.worker.server"
    bootstrap = messages._WORKER_BOOTSTRAP.replace(start, f"import {__name__} as mock; mock.install()\n{start}")
    patch.setattr(messages, "_WORKER_BOOTSTRAP", bootstrap)


def count_calls(patch):
    """Return a counter of what is asked of the installed GPU from now on. A graph's launches count at its capture."""
    gpu = wp.get_device("cuda")
    counts = Counter()

    def count(name, owner, attribute, is_counted):
        function = getattr(owner, attribute)

        def counted(*arguments, **keywords):
            result = function(*arguments, **keywords)
            counts.update([name] * bool(is_counted(*arguments, **keywords)))
            return result

        patch.setattr(owner, attribute, counted)

    count("launches", wp, "launch", lambda *_, device, record_cmd=False: device in (gpu, "cuda") and not record_cmd)
    count("launches", wp.Launch, "launch", lambda launch: launch.device is gpu)
    count("captures", wp.ScopedCapture, "__enter__", lambda capture: True)
    count("graph launches", wp, "capture_launch", lambda graph: True)
    count("read-backs", wp.array, "numpy", lambda array, **_: array.device is gpu)
    count("allocations", wp.array, "__init__", lambda array, *_, **__: array.device is gpu and array.deleter)
    return counts


def _reverse_threads(patch, gpu):
    """Compile the GPU's kernels apart from the CPU's, with the loop over their threads reversed."""
    template = codegen.cpu_module_template_forward
    assert template.count("task_index, &args)") == 2
    for index in "(size_t)task_index", "task_index":
        template = template.replace(f"(bounds, {index}, &args)", f"(bounds, bounds.size - 1 - {index}, &args)")
    cache = os.path.join(wp.config.kernel_cache_dir, "reversed")
    os.makedirs(cache, exist_ok=True)
    lock = threading.RLock()

    def load(module, device, *arguments, load=wp.Module.load, **keywords):
        with lock, pytest.MonkeyPatch.context() as during:
            if wp.get_device(device) is gpu:
                during.setattr(module, "execs", _modules_on_gpu[module])
                during.setattr(codegen, "cpu_module_template_forward", template)
                during.setattr(wp.config, "kernel_cache_dir", cache)
            return load(module, device, *arguments, **keywords)

    patch.setattr(wp.Module, "load", load)


def _separate_memory(patch, gpu):
    def numpy(array, numpy=wp.array.numpy, **keywords):
        values = numpy(array, **keywords)
        if array.device is not gpu:
            return values
        is_wrong = os.environ.get(FAULT) == "wrong" and array.dtype is wp.vec3
        return values * 1.01 if is_wrong else values.copy()

    def empty(*arguments, empty=wp.empty, **keywords):
        array = empty(*arguments, **keywords)
        if array.device is gpu and array.ptr:
            ctypes.memset(array.ptr, 0xFF, array.capacity)
        return array

    patch.setattr(wp.array, "numpy", numpy)
    patch.setattr(wp, "empty", empty)
    patch.setattr(wp, "empty_like", lambda other: empty(other.shape, dtype=other.dtype, device=other.device))


def _check_launches(patch, gpu):
    def check_use():
        assert threading.current_thread() is threading.main_thread(), "A second thread drives the GPU"
        if os.environ.get(FAULT) == "crash":
            os._exit(139)
        if os.environ.get(FAULT) == "memory":
            raise RuntimeError("Failed to allocate 8 bytes on device 'cuda:0'")

    def launch(kernel, dim, inputs=(), *arguments, device=None, launch=wp.launch, **keywords):
        device = wp.get_device(device)
        assert all(array.device is device for array in _arrays_in(inputs)), f"{kernel.key} mixes devices"
        if device is gpu:
            check_use()
            if USE_MARK in os.environ:
                Path(os.environ[USE_MARK]).touch()
        return launch(kernel, dim, inputs, *arguments, device=device, **keywords)

    def replay(recorded, *arguments, replay=wp.Launch.launch, **keywords):
        if recorded.device is gpu:
            check_use()
        return replay(recorded, *arguments, **keywords)

    patch.setattr(wp, "launch", launch)
    patch.setattr(wp.Launch, "launch", replay)


def _arrays_in(values):
    for value in values:
        if isinstance(value, wp.array):
            yield value
        elif isinstance(value, codegen.StructInstance):
            yield from _arrays_in(getattr(value, name) for name in value._cls.vars)
