"""The last stage of a frame: press its collider into the corrected pose. The method is in `touch.simulation`."""

from dataclasses import replace

import numpy as np

from fleshkeys.data.collider import Collider, have_same_topology
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.inertia import MAX_FRAME_GAP_SECONDS
from fleshkeys.sim.frames import Figures
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.pipeline import Pipeline, PoseCorrection
from fleshkeys.sim.touch.model import UntouchedPose
from fleshkeys.sim.touch.simulation import TouchResult, TouchSimulation
from fleshkeys.sim.touch.substepping import TouchFrame
from fleshkeys.sim.touch.wobble import Wobble


class TouchStage:
    """Touch over one sequence. Its history is dropped when time steps back or jumps, or the collider changes."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._time = 0.0
        self._current: tuple[Collider, TouchSimulation] | None = None
        self._cached_pose: tuple[PoseCorrection, UntouchedPose] | None = None

    def apply(self, posed: HeadSpacePose, untouched: PoseCorrection) -> tuple[np.ndarray, Figures, np.ndarray | None]:
        """Return the correction (V, 3) of the linear pose in mm, and its figures, with the frame's collider added.

        The third item is `Corrected.collider_offsets`.
        """
        pipeline = self._pipeline
        collider = posed.frame.collider
        elapsed = posed.frame.time - self._time
        self._time = posed.frame.time
        if collider is None:
            self._current = None
            return untouched.correction, untouched.figures, None

        vertices = posed.to_head(collider.vertices).astype(np.float32)
        simulation = self._simulation_for(collider, vertices)
        if not 0 <= elapsed <= MAX_FRAME_GAP_SECONDS:
            simulation.reset()
        pose = self._untouched_pose(posed, untouched)
        result = simulation.advance(TouchFrame(pose, vertices), elapsed)
        pad_offsets = None
        if pipeline.finger_pads:
            pad_offsets = posed.to_head.inverse().apply_to_vectors(result.frame.collider - vertices)
        if result.skin is pose.skin:
            return untouched.correction, untouched.figures, pad_offsets
        pushed = result.frame.pose
        correction = untouched.correction + pipeline.apply_skin_motion(pushed.skin, result.skin - pushed.skin)
        if pushed is not pose:
            correction += pipeline.apply_strength(pushed.skin - pose.skin)
        return correction, _with_touch_figures(untouched.figures, correction, result), pad_offsets

    def _simulation_for(self, collider: Collider, vertices: np.ndarray) -> TouchSimulation:
        """Return the last frame's simulation, or a new one if the collider's topology has changed."""
        if self._current is None or not have_same_topology(self._current[0], collider):
            pipeline = self._pipeline
            stiffness = pipeline.touch_model.mean_stiffness
            wobble = Wobble(stiffness, pipeline.inertia, pipeline.damping) if pipeline.inertia else None
            in_head_space = replace(collider, vertices=vertices)
            simulation = TouchSimulation(
                pipeline.touch_model, in_head_space, pipeline.friction, pipeline.finger_pads, wobble
            )
            self._current = collider, simulation
        return self._current[1]

    def _untouched_pose(self, posed: HeadSpacePose, untouched: PoseCorrection) -> UntouchedPose:
        """Return the corrected pose as touch needs it. It is reused for as long as the face holds still."""
        if self._cached_pose is None or self._cached_pose[0] is not untouched:
            skin = posed.linear + untouched.correction
            self._cached_pose = untouched, UntouchedPose(self._pipeline.touch_model, skin, posed.jaw)
        return self._cached_pose[1]


def _with_touch_figures(figures: Figures, correction: np.ndarray, result: TouchResult) -> Figures:
    figures = replace(
        figures,
        largest_correction_mm=float(row_norms(correction).max()),
        touch_depth_before_mm=result.penetration_before_mm,
        touch_depth_after_mm=result.penetration_after_mm,
        too_deep_mm=result.too_deep_mm,
    )
    contact = result.contact_result
    if contact is None:
        return figures
    return replace(
        figures,
        crossings_after=len(contact.remaining.skin),
        hard_crossings_after=len(contact.remaining.hard),
        own_crossings=contact.remaining.preexisting,
        overflowed=figures.overflowed or contact.overflowed,
    )
