"""Self-contact for a soft body that is no face."""

from collections.abc import Iterable, Iterator

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml.actuation.soft_body import SoftBody
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.frames import Corrected, Figures, Frame


class ContactOnlyBody:
    """Has the interface of a `Face`, but only resolves the skin's self-intersections."""

    def __init__(self, rig: Rig, soft_body: SoftBody) -> None:
        self.rig = rig
        self.millimetre = 1 / soft_body.from_rig.scale
        self.axes = np.eye(3)
        self.landmarks = dict.fromkeys(("mouth", "left_eye", "right_eye"), rig.vertices[0])
        self._soft_body = soft_body
        self._contact = ContactSolver(soft_body.contact_surfaces())

    def correct(self, frame: Frame) -> Corrected:
        if frame.collider:
            raise FleshKeysError("Colliders touch faces only, and these muscles are a body's. Remove the colliders.")
        body = self._soft_body
        pose = body.from_rig(frame.pose[body.rig_indices]).astype(np.float32)
        before = self._contact.intersections.find(pose)
        resolved = self._contact.solve(pose)
        correction = resolved.vertices - pose
        figures = Figures(
            crossings_before=len(before.skin),
            crossings_after=len(resolved.remaining.skin),
            hard_crossings_before=0,
            hard_crossings_after=0,
            volume_error_before=0.0,
            volume_error_after=0.0,
            largest_correction_mm=float(row_norms(correction).max()),
            own_crossings=resolved.remaining.preexisting,
            overflowed=resolved.overflowed,
        )
        return Corrected(frame.pose + correction[body.welded_indices] * self.millimetre, figures)

    def play(self, frames: Iterable[Frame]) -> Iterator[Corrected]:
        return map(self.correct, frames)

    def preview(self, frame: Frame, refine: bool = False) -> Corrected:
        return self.correct(frame)
