"""Signed distance fields (SDFs) of what does not yield under a touch: bones, teeth and eyeballs.

The bones and the eyes are on the skull's grid. The teeth, which may be thinner than its voxels, have finer grids.
Fields are positive inside, in mm.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Part
from fleshkeys.anatomy.skull import Skull, orbits_sdf
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.geometry.sdf import SdfGrid
from fleshkeys.geometry.transform import Transform
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.lazy_scipy import ndimage
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.touch.parameters import DEFAULT_EYE_RADIUS_MM, TEETH_CLOSING_VOXELS, TEETH_MARGIN_MM, TEETH_VOXEL_MM

_IDENTITY = Transform()


@wp.func
@no_type_check
def sample_trilinear(field: wp.array3d[float], position: wp.vec3) -> wp.vec4:
    """Return the gradient and then the value, at a position in voxels. Off the grid the value goes on falling."""
    last = wp.vec3(float(field.shape[0] - 1), float(field.shape[1] - 1), float(field.shape[2] - 1))
    clamped = wp.min(wp.max(position, wp.vec3(0.0)), last - wp.vec3(1.0e-3))
    i, j, k = int(clamped[0]), int(clamped[1]), int(clamped[2])
    t = clamped - wp.vec3(float(i), float(j), float(k))
    total = wp.vec4(0.0, 0.0, 0.0, -wp.length(position - clamped))
    for corner in range(8):
        a, b, c = corner & 1, (corner >> 1) & 1, corner >> 2
        u = wp.where(a == 1, t[0], 1.0 - t[0])
        v = wp.where(b == 1, t[1], 1.0 - t[1])
        w = wp.where(c == 1, t[2], 1.0 - t[2])
        weights = wp.vec4(float(2 * a - 1) * v * w, float(2 * b - 1) * u * w, float(2 * c - 1) * u * v, u * v * w)
        total += field[i + a, j + b, k + c] * weights
    return total


@wp.kernel
@no_type_check
def _keep_nearer(
    field: wp.array3d[float],
    origin: wp.vec3,
    spacing: float,
    to_rest_rotation: wp.mat33,
    to_rest_translation: wp.vec3,
    points: wp.array[wp.vec3],
    clearances: wp.array[float],
    normals: wp.array[wp.vec3],
) -> None:
    p = wp.tid()
    sample = sample_trilinear(field, (to_rest_rotation * points[p] + to_rest_translation - origin) / spacing)
    if -sample[3] < clearances[p]:
        clearances[p] = -sample[3]
        normals[p] = -wp.normalize(wp.transpose(to_rest_rotation) * wp.vec3(sample[0], sample[1], sample[2]))


class RigidSdf:
    """The union of a head's rigid parts, for any pose of its jaw."""

    def __init__(self, head: Head, skull: Skull) -> None:
        grid = skull.grid
        eye_radius = float(np.mean([eyeball.radius for eyeball in head.eyeballs] or DEFAULT_EYE_RADIUS_MM))
        cranium = np.maximum(_redistance(skull.cranium, grid), orbits_sdf(head, grid.points, eye_radius))
        fields = [(grid, cranium, False), (grid, _redistance(skull.mandible, grid), True)]
        teeth = head.triangles[head.part == Part.TEETH]
        is_on_jaw = head.jaw_weights[teeth].mean(axis=1) > 0.5
        for on_jaw in np.unique(is_on_jaw).tolist():
            fields.append((*_voxelised_sdf(head.vertices, teeth[is_on_jaw == on_jaw]), on_jaw))
        self._fields = [
            (wp.array(values, dtype=float, device="cpu"), own.origin, own.spacing, on_jaw)
            for own, values, on_jaw in fields
        ]

    def clearance(self, points: np.ndarray, jaw: Transform) -> tuple[np.ndarray, np.ndarray]:
        """Return how far (N,) points (N, 3) are outside the rigid parts, in mm, and the outward normals (N, 3)."""
        clearances = np.full(len(points), np.inf, np.float32)
        normals = np.empty((len(points), 3), np.float32)
        points = np.ascontiguousarray(points, np.float32)
        jaw_to_rest = jaw.inverse()
        for *field, on_jaw in self._fields:
            to_rest = jaw_to_rest if on_jaw else _IDENTITY
            launch_on_cpu(_keep_nearer, len(points), *field, to_rest.linear, to_rest.shift, points, clearances, normals)
        return clearances, normals


def _redistance(sdf: np.ndarray, grid: SdfGrid) -> np.ndarray:
    """Correct a bone's SDF outside the bone by a distance transform. Made by CSG, it understates distances there."""
    if not (sdf > 0).any():
        return sdf
    outside = grid.spacing * (1 - ndimage.distance_transform_edt(sdf <= 0))
    return np.where(sdf > 0, sdf, np.minimum(sdf, outside))


def _voxelised_sdf(vertices: np.ndarray, triangles: np.ndarray) -> tuple[SdfGrid, np.ndarray]:
    """Return a grid and the SDF of some teeth on it. Teeth overlap and gums are open, so they are filled as voxels."""
    points = sample_surface(vertices, triangles, TEETH_VOXEL_MM)[0] @ vertices
    fine = SdfGrid.around(points, TEETH_VOXEL_MM, TEETH_MARGIN_MM)
    voxels = np.rint((points - fine.origin) / fine.spacing).astype(int)
    surface = np.zeros(fine.shape, bool)
    surface[tuple(voxels.T)] = True
    solid = ndimage.binary_fill_holes(surface | ndimage.binary_closing(surface, iterations=TEETH_CLOSING_VOXELS))
    depths = np.where(solid, ndimage.distance_transform_edt(solid) - 1, -ndimage.distance_transform_edt(~solid))
    return fine, depths * fine.spacing
