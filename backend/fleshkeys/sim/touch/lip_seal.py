"""Lips that close around a straw or a cup's rim.

Passive flesh would gape from corner to corner. So while a collider lies between the lips and near both, the ring
muscle acts: bounded ties hold the rest of the mouth as closed as the artist posed it.
"""

import numpy as np
from scipy import sparse

from fleshkeys.collision.collider_queries import ClosestPoints
from fleshkeys.fem.constraint_buffer import CompliantConstraints
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.sim.contact.solver import NO_CONSTRAINTS, NO_CONTACTS, ContactSolver
from fleshkeys.sim.parameters import TIE_GAP_RANGE_MM
from fleshkeys.sim.touch.parameters import (
    SEAL_COMPLIANCE_MM_PER_MN,
    SEAL_CONTACT_FADE_MM,
    SEAL_COSINE_FADE,
    SEAL_FORCE_MN,
    SEAL_LIP_WIDTH_MM,
    SEAL_OPENING_FADE_MM,
    SEAL_TOUCH_FADE_MM,
)


class LipSeal:
    """Ties between the points of the two lips that meet at rest. `to_samples` (S, V) gives the skin's samples."""

    def __init__(self, contact: ContactSolver, to_samples: sparse.csr_matrix) -> None:
        self._ties = NO_CONTACTS
        self._lip_of_sample = np.zeros(to_samples.shape[0], np.float32)  # (S,) 1 on the upper lip, -1 on the lower
        self.samples = np.zeros(0, int)  # Those on the lips.
        if contact.seams is None:
            return
        pairs = contact.seams.lip_pairs_at_rest()
        pairs = pairs[np.flatnonzero(pairs.gaps < pairs.gaps.min(initial=np.inf) + TIE_GAP_RANGE_MM)]
        if not len(pairs.gaps):
            return
        self._ties = pairs.contacts
        coordinates = contact.surfaces.coordinates  # The fourth grows with the jaw's motion.
        middles = np.einsum("nk,nkd->nd", np.abs(self._ties.weights) / 2, coordinates[self._ties.vertices])
        samples = to_samples @ coordinates
        distances, nearest = cKDTree(middles[:, :3]).query(samples[:, :3])
        self._lip_of_sample[:] = np.sign(middles[nearest, 3] - samples[:, 3]) * (distances < SEAL_LIP_WIDTH_MM)
        self.samples = np.flatnonzero(self._lip_of_sample)

    def is_touched(self, samples: np.ndarray) -> bool:
        """Return whether any of some samples is on a lip."""
        return bool(self._lip_of_sample[samples].any())

    def constraints(self, contacts: ClosestPoints, untouched: np.ndarray) -> CompliantConstraints:
        """Return the ties that act, given the lips' contacts with a collider and the untouched skin (V, 3)."""
        lips = self._lip_of_sample[contacts.indices]
        if not ((lips > 0).any() and (lips < 0).any()):
            return NO_CONSTRAINTS
        parting = smoothstep(lips * contacts.normals[:, 2], *SEAL_COSINE_FADE)
        parting *= smoothstep(contacts.gaps, *SEAL_CONTACT_FADE_MM)
        gaps = np.maximum(-self._ties.penetration_depths(untouched), 0)
        strength = min(parting[lips > 0].max(), parting[lips < 0].max()) * smoothstep(gaps, *SEAL_OPENING_FADE_MM)
        strength *= smoothstep(contacts.gaps.min(), *SEAL_TOUCH_FADE_MM)
        compliance = np.full(len(gaps), SEAL_COMPLIANCE_MM_PER_MN)
        ties = CompliantConstraints(self._ties.as_upper_bounds(gaps), compliance, SEAL_FORCE_MN * strength)
        return ties[np.flatnonzero(strength)]
