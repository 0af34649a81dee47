"""The last stage of a frame: press its collider into the corrected pose. The method is in `touch.substepping`."""

from dataclasses import replace

import numpy as np

from fleshkeys.data.collider import Collider, have_same_topology
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.inertia import MAX_FRAME_GAP_SECONDS
from fleshkeys.sim.frames import Figures
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.pipeline import Pipeline, PoseCorrection
from fleshkeys.sim.touch.model import UntouchedPose
from fleshkeys.sim.touch.substepping import ColliderSubstepper, TouchFrame, TouchResult


class TouchStage:
    """Touch over one sequence. Its history is dropped when time steps back or jumps, or the collider changes."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._time = 0.0
        self._current: tuple[Collider, ColliderSubstepper] | None = None
        self._cached_pose: tuple[PoseCorrection, UntouchedPose] | None = None

    def apply(self, posed: HeadSpacePose, untouched: PoseCorrection) -> tuple[np.ndarray, Figures]:
        """Return the correction (V, 3) of the linear pose in mm, and its figures, with the frame's collider added."""
        collider = posed.frame.collider
        elapsed = posed.frame.time - self._time
        self._time = posed.frame.time
        if collider is None:
            self._current = None
            return untouched.correction, untouched.figures

        vertices = posed.to_head(collider.vertices).astype(np.float32)
        substepper = self._substepper_for(collider, vertices)
        if not 0 <= elapsed <= MAX_FRAME_GAP_SECONDS:
            substepper.reset()
        pose = self._untouched_pose(posed, untouched)
        result = substepper.advance(TouchFrame(pose, vertices))
        if result.skin is pose.skin:
            return untouched.correction, untouched.figures
        correction = untouched.correction + self._pipeline.apply_skin_motion(pose.skin, result.skin - pose.skin)
        return correction, _with_touch_figures(untouched.figures, correction, result)

    def _substepper_for(self, collider: Collider, vertices: np.ndarray) -> ColliderSubstepper:
        """Return the last frame's substepper, or a new one if the collider's topology has changed."""
        if self._current is None or not have_same_topology(self._current[0], collider):
            pipeline = self._pipeline
            substepper = ColliderSubstepper(
                pipeline.touch_model, vertices, collider.triangles, collider.fingertips, pipeline.friction
            )
            self._current = collider, substepper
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
        too_deep_mm=result.proxy_lag_mm,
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
