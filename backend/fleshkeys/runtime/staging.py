"""The transfers of a graph's inputs and outputs, for a batch of runs at a time."""

from collections.abc import Sequence

import numpy as np

from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.warp_setup import is_gpu, read_back, to_warp, wp


class Staging:
    """The device arrays of vec3 that graphs read and write: `inputs` (I,) and `outputs` (O,).

    The caller fills a slot of `host_inputs` (B, I, 3) for each run. B is `gpu_batch` on a GPU. The CPU has one slot,
    which is `inputs` itself.
    """

    def __init__(self, input_rows: int, output_rows: int, gpu_batch: int, device: str) -> None:
        self._is_gpu = is_gpu(device)
        self.host_inputs = np.zeros((gpu_batch if self._is_gpu else 1, input_rows, 3), np.float32)
        self.inputs = self._host_batch = to_warp(self.host_inputs, wp.vec3)
        self.outputs = wp.zeros(output_rows, dtype=wp.vec3, device=device)
        if self._is_gpu:
            self.inputs = wp.zeros(input_rows, dtype=wp.vec3, device=device)
            self._input_batch = wp.zeros(gpu_batch * input_rows, dtype=wp.vec3, device=device)
            self._output_batch = wp.zeros(gpu_batch * output_rows, dtype=wp.vec3, device=device)

    def run(self, graphs: Sequence[LaunchGraph]) -> np.ndarray:
        """Run a graph on each of the first slots, and return their outputs (n, O, 3). It waits for a GPU only once."""
        if not self._is_gpu:
            (graph,) = graphs
            graph.run()
            return read_back(self.outputs)[None]
        input_rows = len(self.inputs)
        output_rows = len(self.outputs)
        wp.copy(self._input_batch, self._host_batch, count=len(graphs) * input_rows)
        for slot, graph in enumerate(graphs):
            wp.copy(self.inputs, self._input_batch, src_offset=slot * input_rows, count=input_rows)
            graph.run()
            wp.copy(self._output_batch, self.outputs, dest_offset=slot * output_rows, count=output_rows)
        return read_back(self._output_batch[: len(graphs) * output_rows]).reshape(len(graphs), output_rows, 3)
