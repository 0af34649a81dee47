"""The last step of a frame: the mesh is pushed out of the collider, by the simulator's correction pass in one round.

That is [Wagner2025, Ch. 6, Eq. 10]. Of the triangles, only those are tested whose corners alone would not do.
"""

import numpy as np

from fleshkeys.collision.collider_queries import ColliderMesh, CollisionSpheres
from fleshkeys.fem.active_set import ActiveSetSolver
from fleshkeys.fem.compliance import ComplianceOperator, SurfaceCompliance
from fleshkeys.geometry.mesh import index_mask
from fleshkeys.ml.hands.reduced.skin import ReducedSkin
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim.parameters import CONTACT_TOLERANCE_MM
from fleshkeys.sim.touch import parameters as touch
from fleshkeys.sim.touch.correction_pass import NearSkin, collider_constraints, find_contacts


class PushOut:
    """It holds a solver's buffers, so it belongs to one thread."""

    def __init__(self, skin: ReducedSkin) -> None:
        self._skin = skin
        self._edge_lengths = skin.mesh["edge_lengths"]
        compliance = SurfaceCompliance(skin.mesh["coordinates"], skin.mesh["softness"])
        self._response = ComplianceOperator(compliance, touch.CORRECTION_COMPLIANCE, np.flatnonzero(self._edge_lengths))
        self._corners = np.ascontiguousarray(skin.mesh["coarse_triangles"].T, np.intp)
        self._solver = ActiveSetSolver(len(self._edge_lengths))

    def apply(self, collider: ColliderMesh, sensors: np.ndarray, pushes: np.ndarray, pose: np.ndarray) -> None:
        """Move a pose (V, 3) in place, around some sensors (N,) that the collider last pushed along `pushes` (N, 3)."""
        if not len(sensors):
            return
        contacts = find_contacts(collider, self._near_skin(sensors, pushes, pose), straight_in=False, skin=pose)
        if not len(contacts):
            return
        depths = np.maximum(contacts.penetration_depths(pose), 1e-6)
        edge_length = self._edge_lengths[contacts.vertices[:, :3]].mean(axis=1) @ depths / depths.sum()
        response = self._response.widened(float(np.interp(edge_length, touch.COARSE_EDGE_MM, touch.COARSE_WIDENING)))
        self._solver.constraints.clear()
        self._solver.constraints.extend(collider_constraints(contacts))
        x = to_warp(pose, wp.vec3)
        if self._solver.solve(response, x, CONTACT_TOLERANCE_MM):
            before = pose.copy()
            response.add_displacement(self._solver.loads, x)
            if np.abs(pose - before).max() > touch.MAX_PUSH_PER_DEPTH * depths.max() + touch.MAX_PUSH_MARGIN_MM:
                pose[:] = before  # The contacts contradict each other, and meeting them all would tear the face.

    def _near_skin(self, sensors: np.ndarray, pushes: np.ndarray, pose: np.ndarray) -> NearSkin:
        """Return the vertices that bear some sensors, and the coarse triangles that have two corners among those."""
        skin = self._skin
        corners = skin.sensor_vertices.columns.take(sensors, axis=0)
        vertices, places = np.unique(corners, return_index=True)
        rows = places // corners.shape[1]  # Of each vertex's sensor.
        points = CollisionSpheres(
            vertices,
            positions=pose.take(vertices, axis=0),
            normals=skin.sensors["normals"][sensors[rows]],
            radii=np.zeros(len(vertices), np.float32),
            last_pushes=pushes[rows],
            medial_radii=skin.sensors["medial_radii"][sensors[rows]],
        )
        first, second, third = index_mask(vertices, len(pose)).take(self._corners)
        chosen = np.flatnonzero((first & second) | (third & (first | second)))
        triangles = self._corners[:, chosen].T
        near_corners = np.where(first[chosen], triangles[:, 0], triangles[:, 1])
        return NearSkin(points, triangles, points[np.searchsorted(vertices, near_corners)])
