"""What contact asks of the keys in one pose, as linear inequalities: no intersections, and no slit.

The simulation leaves lips and lids just touching, so the least error of a fit makes them cross or gape. Finding where
they do costs far less than simulating, so it is done on many more poses.

Shapes: K weights of the rig, V vertices of the rig, W of them welded, N poses, M keys, C contacts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_dots, row_norms, smoothstep, vertex_areas
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.driven_keys import parameters
from fleshkeys.ml.driven_keys.regions import Layout
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.face import Face, face_pipeline
from fleshkeys.sim.head_space import to_head_space


@dataclass(frozen=True, eq=False)
class Violations:
    """C contacts of a pose with its keys. A negative depth is the room that a contact has left."""

    contacts: ContactConstraints
    depths: np.ndarray  # (C,) mm
    is_slit: np.ndarray  # (C,) whether it keeps a seam shut. The others keep surfaces apart.
    intersects: bool


class FaceContact:
    """The contact of a face's poses. `deltas` (K, V, 3) are what its weights do, each alone."""

    def __init__(self, face: Face, deltas: np.ndarray) -> None:
        self._head, self._pipeline = face_pipeline(face)
        self._millimetre = face.millimetre
        self._rest = face.rig.vertices
        self._deltas = np.asarray(deltas, np.float32)
        self._has_full_strength = self._pipeline.apply_strength(np.ones((len(self._head.vertices), 1)))[:, 0] >= 1
        surfaces = self._pipeline.contact.surfaces
        self._opening = surfaces.opening - surfaces.blink
        self._near_seams = surfaces.near_seams
        self._residuals: dict[bytes, np.ndarray] = {}  # (W, 3) in head space, by the weights

    def layout(self) -> Layout:
        """Return the mouth and each eye as regions."""
        head = self._head
        x, _, z = head.vertices.T
        level = sim_parameters.EYE_LEVEL_MM
        upper = smoothstep(z, level - parameters.REGION_BLEND_MM, level + parameters.REGION_BLEND_MM)
        left = smoothstep(x, -parameters.REGION_BLEND_MM, parameters.REGION_BLEND_MM)
        partition = np.array([1 - upper, upper * left, upper * (1 - left)])

        areas = vertex_areas(head.vertices, head.triangles) / np.bincount(head.welded_indices)
        if seams := self._pipeline.contact.seams:
            distances, _ = cKDTree(head.vertices[seams.vertices]).query(head.vertices)
            is_at_seam = distances < sim_parameters.SEAM_PROXY_SPACING_MM
            areas *= np.where(is_at_seam, 1.0, parameters.AWAY_FROM_SEAMS_WEIGHT)
        return Layout(partition[:, head.welded_indices], areas[head.welded_indices], self._millimetre)

    def seam_gaps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, for the lips and for the lids, G gaps in mm: at rest (G,), and what each weight adds (K, G)."""
        solver = self._pipeline.contact
        if not solver.seams:
            return []
        rest = solver.surfaces.rest
        deltas = self.to_head(self._deltas)
        gaps = []
        for shut_pose, at_eyes in (rest, False), (solver.surfaces.closed_pose, True):
            contacts = solver.seams.narrowest_pairs(shut_pose)[1].contacts
            contacts = contacts[(rest[contacts.vertices[:, 0], 2] > sim_parameters.EYE_LEVEL_MM) == at_eyes]
            if len(contacts):
                motions = np.array([contacts.relative_positions(delta) for delta in deltas])
                gaps.append((-contacts.penetration_depths(rest), row_dots(motions, contacts.normals)))
        return gaps

    def observe(self, weights: np.ndarray, pose: np.ndarray) -> None:
        """Note how a pose (V, 3) differs from the sum of its weights' deltas, as bones and drivers make it."""
        residual = to_head_space(self._head, pose).linear - to_head_space(self._head, self._blend(weights)).linear
        if np.abs(residual[self._near_seams]).max(initial=0) > parameters.LINEAR_POSE_MM:
            self._residuals[_as_key(weights)] = residual

    def known_poses(self, weights: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return the weights (N, K), each replaced by the nearest `observed` ones if the rig is not linear there."""
        if not self._residuals:
            return weights
        nearest = observed[cKDTree(observed).query(weights)[1]]
        is_linear = np.array([_as_key(row) not in self._residuals for row in nearest])
        return np.where(is_linear[:, None], weights, nearest)

    def poses(self, weights: np.ndarray) -> np.ndarray:
        """Return the poses (N, V, 3) of weights (N, K): as observed, but with the head at rest, or else linear."""
        poses = self._blend(weights)
        to_rig = self._head.features.to_head.inverse()
        for pose, row in zip(poses, weights, strict=True):
            if (residual := self._residuals.get(_as_key(row))) is not None:
                pose += to_rig.apply_to_vectors(residual)[self._head.welded_indices]
        return poses

    def to_head(self, offsets: np.ndarray) -> np.ndarray:
        """Return offsets (..., V, 3) of the rig as those (..., W, 3) of the welded vertices, in head space."""
        linear = self._head.features.to_head.linear.astype(np.float32)
        return offsets[..., self._head.rig_indices, :] @ linear.T

    def count_crossings(self, weights: np.ndarray, values: np.ndarray, offsets: np.ndarray) -> tuple[int, int]:
        """Count the skin's intersections in poses (N, K), without and with keys (M, V, 3) at their values (N, M)."""
        intersections = self._pipeline.contact.intersections
        keys = self.to_head(offsets)
        before = after = 0
        for row, row_values in zip(weights, values.astype(np.float32), strict=True):
            x = to_head_space(self._head, self.poses(row[None])[0]).linear
            before += len(intersections.find(x).skin)
            after += len(intersections.find(x + np.tensordot(row_values, keys, 1)).skin)
        return before, after

    def violations(self, pose: np.ndarray, offsets: np.ndarray) -> Violations:
        """Return the contacts of a pose (V, 3), with the keys' float32 offsets (W, 3) in head space."""
        posed = to_head_space(self._head, pose)
        x = posed.linear + offsets
        intersections = self._pipeline.contact.intersections
        found = intersections.find(x, everywhere=False)
        solvable = subsample(found.solvable_skin[np.lexsort(found.solvable_skin.T)], parameters.MAX_INTERSECTIONS)
        reference = intersections.reference_pose
        touching = intersections.untangling_constraints(solvable, reference, sim_parameters.INITIAL_ALIGNMENT, 0.0)
        apart = _with_clearance(touching.contacts, parameters.UNTANGLING_CLEARANCE_MM)
        near, shut, overlap = self._seam_contacts(self._pipeline.apply_controls(posed).pose, x)
        contacts = apart + near + shut
        is_slit = np.arange(len(contacts)) >= len(apart) + len(near)
        is_enforced = self._has_full_strength[contacts.vertices].all(axis=1) & (overlap < parameters.MAX_OVERLAP_MM)
        contacts = contacts[is_enforced]
        return Violations(
            contacts, contacts.penetration_depths(x), is_slit[is_enforced], bool(is_enforced[: len(apart)].any())
        )

    def _blend(self, weights: np.ndarray) -> np.ndarray:
        return self._rest + np.tensordot(weights.astype(np.float32), self._deltas, 1)

    def _seam_contacts(self, sculpt: np.ndarray, x: np.ndarray) -> tuple[ContactConstraints, ContactConstraints, float]:
        """Return contacts that keep each cross-section of the seams in x (W, 3) apart, and as shut as the sculpt's.

        The depth of the sculpt's deepest overlap comes last, in mm.
        """
        seams = self._pipeline.contact.seams
        if not seams:
            return ContactConstraints.zeros(0), ContactConstraints.zeros(0), 0.0
        sculpted_sections, sculpted = seams.narrowest_pairs(sculpt)
        sections, pairs = seams.narrowest_pairs(x)
        contacts = pairs.contacts
        near = _with_clearance(contacts, parameters.SEAM_CLEARANCE_MM)

        _, rows, sculpted_rows = np.intersect1d(sections, sculpted_sections, return_indices=True)
        sculpted_gaps = sculpted.gaps[sculpted_rows]
        shut = contacts[rows].as_upper_bounds(np.maximum(sculpted_gaps, parameters.SLIT_MM))
        is_seen_through = row_norms(shut.relative_positions(self._opening)) > parameters.CORNER_OPENING_MM
        shut = shut[is_seen_through & (sculpted_gaps < parameters.NARROW_MM)]
        return near[pairs.gaps < parameters.NEAR_MM], shut, -float(sculpted.gaps.min(initial=0))


def _with_clearance(contacts: ContactConstraints, clearance_mm: float) -> ContactConstraints:
    return replace(contacts, lower_bounds=contacts.lower_bounds + np.float32(clearance_mm))


def _as_key(weights: np.ndarray) -> bytes:
    return weights.astype(float).tobytes()
