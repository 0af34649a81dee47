"""Runs frames through the pipeline and then the touch stage: one alone, a sequence in parallel, or a live preview."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.parallel_map import parallel_map
from fleshkeys.runtime.threads import core_count
from fleshkeys.runtime.warp_setup import is_gpu
from fleshkeys.sim.controls.inertia import InertiaPreview
from fleshkeys.sim.frames import Corrected, Frame
from fleshkeys.sim.head_space import HeadSpacePose, add_in_rig_space, to_head_space
from fleshkeys.sim.pipeline import Pipeline, PoseCorrection
from fleshkeys.sim.tissue_stage import Deformation
from fleshkeys.sim.touch_stage import TouchStage

MIN_REPORTED_STRETCH = 0.1  # bounds the strain that is reported for a collapsed cell


class Player:
    """Implements the methods of `Face`, which documents them, on one device."""

    def __init__(self, head: Head, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self._head = head
        self._preview_touch = TouchStage(pipeline)
        self._preview_inertia = InertiaPreview(pipeline.tissue_stage.inertia)
        self._last_preview: HeadSpacePose | None = None
        self._last_solved_preview: tuple[HeadSpacePose, PoseCorrection] | None = None

    def correct(self, given: np.ndarray | Frame) -> Corrected:
        posed = self._prepare_frame(given)
        return self._finish_frame(posed, self.pipeline.solve(posed), TouchStage(self.pipeline))

    def play(self, frames: Iterable[np.ndarray | Frame]) -> Iterator[Corrected]:
        """The pipeline runs on several frames at once. Touch depends on the frame before, so it runs in order.

        A GPU is driven from the caller's thread alone. It deforms the tissue ahead of the threads.
        """
        pipeline = self.pipeline
        tissue = pipeline.tissue_stage

        def solve_if_changed(
            item: tuple[HeadSpacePose, bool, Deformation | None],
        ) -> tuple[HeadSpacePose, PoseCorrection | None]:
            posed, has_changed, deformation = item
            return posed, pipeline.solve(posed, deformation) if has_changed else None

        poses = accumulate(map(self._prepare_frame, frames), pipeline.carry_history)
        flagged = tissue.deform_ahead(self._flag_changes(tissue.inertia.add_forces(poses)))
        touch = TouchStage(pipeline)
        correction = None
        for posed, new_correction in parallel_map(solve_if_changed, flagged, core_count()):
            correction = new_correction or correction
            assert correction
            yield self._finish_frame(posed, correction, touch)

    def preview(self, given: np.ndarray | Frame) -> Corrected:
        posed = self.pipeline.carry_history(self._last_preview, self._prepare_frame(given))
        self._last_preview = posed
        posed = self._preview_inertia.add_forces(posed)
        solved = self._last_solved_preview
        if solved is None or not self.pipeline.have_same_correction(posed, solved[0]):
            solved = (posed, self.pipeline.solve(posed))
            self._last_solved_preview = solved
        return self._finish_frame(posed, solved[1], self._preview_touch)

    def problems(self, given: np.ndarray | Frame) -> dict[str, np.ndarray]:
        posed = self._prepare_frame(given)
        found = self.pipeline.contact.intersections.find(posed.linear)
        intersection_counts = np.bincount(np.r_[found.skin, found.hard].ravel(), minlength=len(posed.pose))

        tissue = self.pipeline.tissue
        gradients = tissue.cells.deformation_gradients(tissue.fit(posed.pose, posed.jaw))
        stretches = np.linalg.svd(gradients, compute_uv=False)  # (C, 3) principal stretches, largest first
        compression = 1 / np.maximum(stretches[:, 2], MIN_REPORTED_STRETCH)
        strain = np.maximum(stretches[:, 0], compression) - 1
        problems = {
            "crossings": intersection_counts.astype(float),
            "strain": strain[tissue.lattice.vertex_cell] * tissue.lattice.fade,
            "correction": row_norms(self.pipeline.solve(posed).correction),
        }
        return {name: values[self._head.welded_indices] for name, values in problems.items()}

    def rig_with_controls(self, rig: Rig) -> Rig:
        if not self.pipeline.changes_rig:
            return rig

        def with_controls(delta: np.ndarray) -> np.ndarray:
            posed = self._prepare_frame(rig.vertices + delta)
            return add_in_rig_space(self._head, posed, posed.pose - posed.linear) - rig.vertices

        at_rest = with_controls(np.zeros_like(rig.vertices))
        deltas = np.array([with_controls(delta) - at_rest for delta in rig.shape_deltas], np.float32)
        return replace(rig, vertices=self.correct(rig.vertices).vertices, shape_deltas=deltas)

    def single_shape_corrections(self, rig: Rig) -> np.ndarray:
        pipeline = self.pipeline

        def correct_shape(delta: np.ndarray) -> np.ndarray:
            posed = self._prepare_frame(rig.vertices + delta)
            motion = pipeline.tissue_stage.deform_shape(posed).apply(posed.pose) - posed.pose
            correction = pipeline.apply_skin_motion(posed.pose, motion)
            return (add_in_rig_space(self._head, posed, correction) - posed.frame.pose).astype(np.float32)

        threads = 0 if is_gpu(pipeline.tissue.device) else core_count()
        return np.array(list(parallel_map(correct_shape, rig.shape_deltas, threads)))

    def _prepare_frame(self, given: np.ndarray | Frame) -> HeadSpacePose:
        return self.pipeline.apply_controls(to_head_space(self._head, given))

    def _flag_changes(self, poses: Iterable[HeadSpacePose]) -> Iterator[tuple[HeadSpacePose, bool]]:
        """Yield each frame, and whether it needs another correction than the last frame that was flagged."""
        last_flagged = None
        for posed in poses:
            has_changed = last_flagged is None or not self.pipeline.have_same_correction(posed, last_flagged)
            if has_changed:
                last_flagged = posed
            yield posed, has_changed

    def _finish_frame(self, posed: HeadSpacePose, correction: PoseCorrection, touch: TouchStage) -> Corrected:
        """Press the frame's collider into the corrected pose, and return the result in the rig's space."""
        offsets, figures, collider_offsets = touch.apply(posed, correction)
        return Corrected(add_in_rig_space(self._head, posed, offsets), figures, collider_offsets)
