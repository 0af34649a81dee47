"""A fixed sequence of recorded launches, with loops, that one call runs: a CUDA graph, or its like on the CPU.

Warp has graphs for the CPU too, but their capture is global: it would take in what other threads launch meanwhile. So
on the CPU one kernel calls the others from a table of their addresses, and the GIL is released for the whole graph.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np
from warp._src import context

from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

# A row of the table is a kernel, its bounds and its arguments. At the end of a loop it is 0, a flag and the first row.
_CALL_KERNELS = """
#ifndef __CUDA_ARCH__
for (int row = 0; 3 * row < table.shape[0];) {
    const auto* entry = table.data + 3 * row++;
    if (entry[0]) ((void (*)(void*, void*))entry[0])((void*)entry[1], (void*)entry[2]);
    else if (*(volatile int*)entry[1]) row = (int)entry[2];
}
#endif
"""


@wp.func_native(_CALL_KERNELS)
@no_type_check
def _call_kernels(table: wp.array[wp.uint64]) -> None:
    """Call the entry points of compiled CPU kernels."""


@wp.kernel
@no_type_check
def _run_table(table: wp.array[wp.uint64]) -> None:
    _call_kernels(table)


@dataclass(frozen=True, eq=False)
class Loop:
    """Launches that repeat until they set the device array `running` (1,) to 0. An earlier launch must set it to 1."""

    launches: Sequence[wp.Launch]
    running: Any


Step = wp.Launch | Loop


class LaunchGraph:
    """The steps, with the arguments and sizes that they have now. Like their buffers, it belongs to one thread."""

    def __init__(self, steps: Sequence[Step], device: str = "cpu") -> None:
        self._steps = list(steps)  # they keep their arrays and their code alive
        self._arguments: list[Any] = []  # what the table points to
        self._cuda_graph = None if device == "cpu" else self._capture(device)
        self._cpu_launches = record_launch(_run_table, 1, self._build_table()) if device == "cpu" else []

    def run(self) -> None:
        """Run the steps. On a GPU this returns at once, and the next read-back waits for them."""
        if self._cuda_graph is not None:
            wp.capture_launch(self._cuda_graph)
        _launch_all(self._cpu_launches)

    def _capture(self, device: str) -> Any:
        """Return the CUDA graph. Every driver that Warp supports has the conditional nodes that a loop needs."""
        with wp.ScopedCapture(device=device, force_module_load=False) as capture:
            for step in self._steps:
                if isinstance(step, Loop):
                    wp.capture_while(step.running, _launch_all, launches=step.launches)
                else:
                    step.launch()
        return capture.graph

    def _build_table(self) -> Any:
        rows: list[tuple[int, int, int]] = []
        for step in self._steps:
            if isinstance(step, Loop):
                first_row = len(rows)
                rows += [self._table_row(launch) for launch in step.launches]
                rows.append((0, step.running.ptr, first_row))
            else:
                rows.append(self._table_row(step))
        return to_warp(np.array(rows, np.uint64), wp.uint64)

    def _table_row(self, launch: wp.Launch) -> tuple[int, int, int]:
        arguments, _ = context._build_cpu_args_structs(launch.kernel, launch.hooks, launch.params, False)
        self._arguments += [launch.bounds, arguments]
        entry_point = ctypes.cast(launch.hooks.forward, ctypes.c_void_p).value
        assert entry_point
        return entry_point, ctypes.addressof(launch.bounds), ctypes.addressof(arguments)


def _launch_all(launches: Sequence[wp.Launch]) -> None:
    for launch in launches:
        launch.launch()
