"""The tissue's part of a frame, as one graph: the fit, Preserve Volume, the strain limit, forces and wrinkles.

Each thread records the graph once. A frame then fills one array of inputs, runs the graph, and reads one of outputs.
A GPU takes a batch of frames with one upload and one read-back.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.vector_ops import record_clear, record_sum
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.launch_graph import LaunchGraph, Step
from fleshkeys.runtime.per_thread import per_thread
from fleshkeys.runtime.staging import Staging
from fleshkeys.runtime.threads import run_concurrently
from fleshkeys.runtime.warp_setup import is_gpu, to_warp, wp
from fleshkeys.sim.contact.surfaces import ContactSurfaces
from fleshkeys.sim.controls.forces import ExternalForces
from fleshkeys.sim.controls.inertia import Inertia
from fleshkeys.sim.controls.preserve_volume import VolumePreservation
from fleshkeys.sim.controls.wrinkles import Wrinkles
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.tissue.model import TissueModel

GPU_BATCH_FRAMES = 8  # about as many as wait for the CPU's threads, which work on one batch while the GPU has the next


@dataclass(frozen=True, eq=False)
class Deformation:
    """What the tissue makes of a pose."""

    displacement: np.ndarray | None  # (V, 3) mm, of the skin; None if the settings leave it as it is
    volume_error: float | None  # of the pose, if it was measured on the way

    def apply(self, pose: np.ndarray) -> np.ndarray:
        return pose if self.displacement is None else pose + self.displacement


@dataclass(frozen=True, eq=False)
class _Recording:
    """Its inputs are the fit's, any `force_rows`, and any pose. Its outputs are a figure, and any displacement."""

    staging: Staging
    force_rows: slice
    unloaded: LaunchGraph  # for a frame in which no force acts
    loaded: LaunchGraph


class TissueStage:
    """`values` holds each paintable setting at each vertex (V,)."""

    def __init__(
        self,
        head: Head,
        surfaces: ContactSurfaces,
        tissue: TissueModel,
        settings: Settings,
        values: Mapping[str, np.ndarray],
    ) -> None:
        self._tissue = tissue
        self._vertex_count = len(head.vertices)
        self._limits_strain = bool((values["strain_limit"] < Settings().strain_limit).any())
        self.forces = ExternalForces(head, tissue, settings)

        def prepare_on_device() -> tuple[VolumePreservation, Wrinkles | None]:
            # The factors that the settings need belong to the prepared state. Others are made on first use.
            if self._limits_strain:
                _ = tissue.actuation_factor
            if self.forces.are_always_on:
                _ = tissue.forward_factor
            slack = values["slack"]
            wrinkles = Wrinkles(head, tissue.lattice, slack, tissue.device) if slack.any() else None
            return VolumePreservation(head, surfaces, tissue, values["preserve_volume"]), wrinkles

        (volume, wrinkles), inertia = run_concurrently(prepare_on_device, lambda: Inertia(tissue, settings))
        self._volume: VolumePreservation = volume
        self._wrinkles: Wrinkles | None = wrinkles
        self.inertia: Inertia = inertia

    def deform(self, posed: HeadSpacePose) -> Deformation:
        """Return the deformation of a frame."""
        moves_skin = self._volume.swells or self._wrinkles or self._limits_strain or self.forces.may_act(posed)
        if not moves_skin and not is_gpu(self._tissue.device):
            return Deformation(None, None)  # `volume_errors` makes both fits in a row, while the factor is in the cache
        return self._deform_batch([posed])[0]

    def deform_shape(self, posed: HeadSpacePose) -> Deformation:
        """Return the deformation without forces or wrinkles, which the neutral has too."""
        return self._run(self._for_shapes, [posed])[0]

    def deform_ahead(
        self, frames: Iterable[tuple[HeadSpacePose, bool]]
    ) -> Iterator[tuple[HeadSpacePose, bool, Deformation | None]]:
        """On a GPU, add its deformation to each frame that is flagged, in batches. On a CPU, leave that to `deform`."""
        if not is_gpu(self._tissue.device):
            yield from ((posed, is_flagged, None) for posed, is_flagged in frames)
            return
        frames = iter(frames)
        while batch := list(islice(frames, GPU_BATCH_FRAMES)):
            flagged = [posed for posed, is_flagged in batch if is_flagged]
            deformations = iter(self._deform_batch(flagged) if flagged else [])
            for posed, is_flagged in batch:
                yield posed, is_flagged, next(deformations) if is_flagged else None

    def volume_errors(self, posed: HeadSpacePose, deformation: Deformation, result: np.ndarray) -> tuple[float, float]:
        """Return the volume error of a frame and of its `result` (V, 3). It runs on the CPU, so on any thread."""
        before = deformation.volume_error
        if before is None:
            before = self._volume_error(posed.pose, posed.jaw)
        return before, self._volume_error(result, posed.jaw)

    def _volume_error(self, pose: np.ndarray, jaw: Transform) -> float:
        inputs, graph, figure = self._for_figures
        self._tissue.fit.write_inputs(inputs, pose, jaw)
        graph.run()
        return float(figure[0, 0])

    def _deform_batch(self, frames: Sequence[HeadSpacePose]) -> list[Deformation]:
        has_forces = any(map(self.forces.may_act, frames))
        return self._run(self._for_frames_with_forces if has_forces else self._for_frames, frames)

    def _run(self, recording: _Recording, frames: Sequence[HeadSpacePose]) -> list[Deformation]:
        force_rows = recording.force_rows
        graphs = []
        for posed, inputs in zip(frames, recording.staging.host_inputs, strict=False):
            self._tissue.fit.write_inputs(inputs[: force_rows.start], posed.pose, posed.jaw)
            forces = None if recording.loaded is recording.unloaded else self.forces.nodal_forces(posed)
            if forces is not None:
                inputs[force_rows] = forces
            if len(inputs) > force_rows.stop:
                inputs[force_rows.stop :] = posed.pose
            graphs.append(recording.unloaded if forces is None else recording.loaded)
        outputs = recording.staging.run(graphs)
        return [Deformation(rows[1:] if len(rows) > 1 else None, float(rows[0, 0])) for rows in outputs]

    @per_thread
    def _for_frames(self) -> _Recording:
        return self._record(False, self._wrinkles)

    @per_thread
    def _for_frames_with_forces(self) -> _Recording:
        return self._record(True, self._wrinkles)

    @per_thread
    def _for_shapes(self) -> _Recording:
        return self._record(False, None)

    @per_thread
    def _for_figures(self) -> tuple[np.ndarray, LaunchGraph, np.ndarray]:
        inputs = np.zeros((self._tissue.fit.input_rows, 3), np.float32)
        figure = np.zeros((1, 3), np.float32)
        fit, fitted = self._tissue.fit.record(to_warp(inputs, wp.vec3), "cpu")
        measure, _ = self._volume.record_losses(fitted, to_warp(figure, wp.vec3), "cpu")
        return inputs, LaunchGraph(fit + measure), figure

    def _record(self, has_forces: bool, wrinkles: Wrinkles | None) -> _Recording:
        tissue = self._tissue
        device = tissue.device
        reads_pose = self._volume.swells or wrinkles is not None
        moves_skin = reads_pose or has_forces or self._limits_strain
        force_rows = slice(tissue.fit.input_rows, tissue.fit.input_rows + has_forces * len(tissue.lattice.nodes))
        input_rows = force_rows.stop + reads_pose * self._vertex_count
        staging = Staging(input_rows, 1 + moves_skin * self._vertex_count, GPU_BATCH_FRAMES, device)
        jaw = staging.inputs  # they start with it
        pose = staging.inputs[force_rows.stop :] if reads_pose else None
        displacement = staging.outputs[1:] if moves_skin else None

        fit, fitted = tissue.fit.record(staging.inputs, device)
        measure, losses = self._volume.record_losses(fitted, staging.outputs, device)
        first: list[Step] = [*fit, *measure]
        if moves_skin:
            first += record_clear(displacement)
        if self._volume.swells:
            first += self._volume.record_swelling(pose, fitted, losses, displacement)
        actuated = fitted
        if self._limits_strain:
            actuate, actuated = tissue.record_actuation(fitted, jaw)
            first += [*actuate, *self._record_skin_motion(fitted, actuated, displacement)]
        last = wrinkles.record(pose, displacement) if wrinkles else []

        unloaded = LaunchGraph(first + last, device)
        if not has_forces:
            return _Recording(staging, force_rows, unloaded, unloaded)
        load, nodes = tissue.record_forward(actuated, jaw, staging.inputs[force_rows])
        load += self._record_skin_motion(actuated, nodes, displacement)
        return _Recording(staging, force_rows, unloaded, LaunchGraph(first + load + last, device))

    @cached_property
    def _skin_embedding(self) -> Embedding:
        return Embedding(self._tissue.vertex_embedding, self._tissue.device)

    def _record_skin_motion(self, before: Any, after: Any, displacement: Any) -> list[wp.Launch]:
        """Return the launches that add the skin's motion between two arrays of nodes (N,) to `displacement` (V,)."""
        motion = wp.empty_like(before)
        embed, skin_motion = self._skin_embedding.record(motion)
        subtract = record_sum(after, -1.0, before, motion)
        return subtract + embed + record_sum(displacement, 1.0, skin_motion, displacement)
