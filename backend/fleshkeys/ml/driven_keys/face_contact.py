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
        self._observed_weights: list[np.ndarray] = []
        self._residuals: list[np.ndarray | None] = []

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
        contacts = solver.seams.narrowest_pairs(solver.surfaces.closed_pose)[1].contacts
        at_rest = -contacts.penetration_depths(solver.surfaces.rest)
        motions = np.array([contacts.relative_positions(self.to_head(delta)) for delta in self._deltas])
        changes = row_dots(motions, contacts.normals)
        at_eyes = solver.surfaces.rest[contacts.vertices[:, 0], 2] > sim_parameters.EYE_LEVEL_MM
        return [(at_rest[seam], changes[:, seam]) for seam in (~at_eyes, at_eyes) if seam.any()]

    def observe(self, weights: np.ndarray, pose: np.ndarray) -> None:
        """Note how a pose (V, 3) differs from the sum of its weights' deltas, as bones and drivers make it."""
        residual = (pose - self._rest - np.tensordot(weights.astype(np.float32), self._deltas, 1)) / self._millimetre
        is_linear = np.abs(residual).max() < parameters.LINEAR_POSE_MM
        self._observed_weights.append(weights)
        self._residuals.append(None if is_linear else residual.astype(np.float32))

    def poses(self, weights: np.ndarray) -> np.ndarray:
        """Return the poses (N, V, 3) of weights (N, K). What is not linear is taken from the nearest observed pose."""
        poses = self._rest + np.tensordot(weights.astype(np.float32), self._deltas, 1)
        if any(residual is not None for residual in self._residuals):
            for pose, nearest in zip(poses, cKDTree(self._observed_weights).query(weights)[1], strict=True):
                if (residual := self._residuals[nearest]) is not None:
                    pose += self._millimetre * residual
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
        near, shut = self._seam_contacts(self._pipeline.apply_controls(posed).pose, x)
        contacts = apart + near + shut
        is_slit = np.arange(len(contacts)) >= len(apart) + len(near)
        is_enforced = self._has_full_strength[contacts.vertices].all(axis=1)
        contacts = contacts[is_enforced]
        return Violations(contacts, contacts.penetration_depths(x), is_slit[is_enforced], bool(len(solvable)))

    def _seam_contacts(self, sculpt: np.ndarray, x: np.ndarray) -> tuple[ContactConstraints, ContactConstraints]:
        """Return contacts that keep each cross-section of the seams in x (W, 3) apart, and as shut as the sculpt's."""
        seams = self._pipeline.contact.seams
        if not seams:
            return ContactConstraints.zeros(0), ContactConstraints.zeros(0)
        sculpted_sections, sculpted = seams.narrowest_pairs(sculpt)
        sections, pairs = seams.narrowest_pairs(x)
        contacts = pairs.contacts
        near = _with_clearance(contacts, parameters.SEAM_CLEARANCE_MM)

        _, rows, sculpted_rows = np.intersect1d(sections, sculpted_sections, return_indices=True)
        sculpted_gaps = sculpted.gaps[sculpted_rows]
        shut = contacts[rows].as_upper_bounds(np.maximum(sculpted_gaps, parameters.SLIT_MM))
        is_seen_through = row_norms(shut.relative_positions(self._opening)) > parameters.CORNER_OPENING_MM
        return near[pairs.gaps < parameters.NEAR_MM], shut[is_seen_through & (sculpted_gaps < parameters.NARROW_MM)]


def _with_clearance(contacts: ContactConstraints, clearance_mm: float) -> ContactConstraints:
    return replace(contacts, lower_bounds=contacts.lower_bounds + np.float32(clearance_mm))
