"""Sticky lips: as the mouth opens, the lips separate in the middle first and peel toward the corners.

Tie constraints of the contact solve join the points of the two lips that meet at rest. Each releases at its own opening
of the mouth. The only history is one number, the widest opening since the lips last met. This hysteresis keeps them
from attracting each other as they close.
"""

import numpy as np

from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.geometry.mesh import row_dots, smoothstep
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.solver import NO_CONSTRAINTS, NO_CONTACTS, ContactSolver


class StickyLips:
    """`stickiness` (V,) runs from 0 to 1. A mouth that no shape opens gets no ties."""

    def __init__(self, contact: ContactSolver, stickiness: np.ndarray) -> None:
        self.ties = NO_CONTACTS
        if contact.seams is None or not stickiness.any():
            return
        pairs = contact.seams.lip_pairs_at_rest()
        pairs = pairs[np.flatnonzero(pairs.gaps < pairs.gaps.min(initial=np.inf) + parameters.TIE_GAP_RANGE_MM)]
        if not len(pairs.gaps):
            return
        ties = pairs.contacts
        self.ties = ties
        self.rest_gaps = np.maximum(pairs.gaps, 0)
        self.full_opening = row_dots(ties.normals, ties.relative_positions(contact.surfaces.opening)).max()

        x = contact.surfaces.symmetry_distance[ties.vertices[:, :2]].mean(axis=1)
        to_corner = (np.abs(2 * x - x.min() - x.max()) / (np.ptp(x) + 1e-9))[:, None]  # 0 in the middle, 1 at a corner
        release = (1 - to_corner) * parameters.TIE_MIDDLE_RELEASE_FADE + to_corner * parameters.TIE_CORNER_RELEASE_FADE
        tie_stickiness = stickiness[ties.vertices].mean(axis=1, keepdims=True)
        self.release_start, self.release_end = (release * tie_stickiness).T

    def peel(self, pose: np.ndarray, previous_peel: float = 0.0) -> float:
        """Return how far the lips have peeled in a pose (V, 3), as a fraction of the jaw's full opening."""
        if not len(self.ties):
            return 0.0
        opening = float(self._openings(pose).max() / self.full_opening)
        remembered = min(previous_peel, parameters.TIE_HYSTERESIS * opening)
        return max(opening, remembered)

    def tie_constraints(self, pose: np.ndarray, peel: float) -> CompliantConstraints:
        """Return the ties that still hold at this `peel`. Each allows a fraction of its opening in the pose (V, 3)."""
        if not len(self.ties):
            return NO_CONSTRAINTS
        released = smoothstep(peel, self.release_start, self.release_end + 1e-6)
        holding = np.flatnonzero(released < 1)
        upper_bounds = self.ties.as_upper_bounds(self.rest_gaps + released * self._openings(pose))
        compliance = np.full(len(holding), parameters.TIE_COMPLIANCE_MM_PER_MN)
        max_force = np.full(len(holding), parameters.MAX_TIE_FORCE_MN)
        return CompliantConstraints(upper_bounds[holding], compliance, max_force)

    def _openings(self, pose: np.ndarray) -> np.ndarray:
        """Return how much wider (N,) each tie's gap is in a pose (V, 3) than at rest, in mm."""
        return np.maximum(-self.ties.penetration_depths(pose) - self.rest_gaps, 0)
