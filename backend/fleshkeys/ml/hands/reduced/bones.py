"""The bones, teeth and eyes in a hand model: the simulator's `RigidSdf`, resampled to two fields on one small grid."""

from collections.abc import Mapping
from typing import no_type_check

import numpy as np

from fleshkeys.geometry.sdf import SdfGrid
from fleshkeys.geometry.transform import Transform
from fleshkeys.ml.hands.reduced.parameters import BONE_GRID_MARGIN_MM, BONE_VOXEL_MM
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.touch.rigid_sdf import RigidSdf, sample_trilinear

_FAR_AWAY = Transform(shift=np.array((0.0, 0.0, -1000.0)))  # A jaw that is moved so is nearest to nothing else.


def bone_arrays(sdf: RigidSdf, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the arrays of `Bones`, for the space around some points (N, 3)."""
    grid = SdfGrid.around(points, BONE_VOXEL_MM, BONE_GRID_MARGIN_MM)
    centres = grid.points.reshape(-1, 3)
    clearances = [sdf.clearance(where, _FAR_AWAY)[0].reshape(grid.shape) for where in (centres, _FAR_AWAY(centres))]
    return {"depths": -np.array(clearances, np.float16), "grid": np.r_[grid.origin, grid.spacing]}


@wp.kernel
@no_type_check
def _query_clearance(
    depths: wp.array4d[float],
    transforms: wp.array2d[wp.vec3],
    points: wp.array[wp.vec3],
    clearances: wp.array[float],
    normals: wp.array[wp.vec3],
) -> None:
    """Each bone's transform, to the voxels of its field, is three rows and a shift."""
    p = wp.tid()
    for bone in range(depths.shape[0]):
        linear = wp.matrix_from_rows(transforms[bone, 0], transforms[bone, 1], transforms[bone, 2])
        sample = sample_trilinear(depths[bone], linear * points[p] + transforms[bone, 3])
        if bone == 0 or -sample[3] < clearances[p]:
            clearances[p] = -sample[3]
            normals[p] = -wp.normalize(wp.transpose(linear) * wp.vec3(sample[0], sample[1], sample[2]))


class Bones:
    """What is fixed to the cranium, and what to the jaw."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._depths = arrays["depths"].astype(np.float32)
        *origin, spacing = arrays["grid"]
        self._to_voxels = Transform(np.eye(3) / spacing, -np.array(origin) / spacing)

    def placement(self, jaw: Transform) -> np.ndarray:
        """Return what `clearance` takes for a motion of the jaw from rest."""
        transforms = self._to_voxels, self._to_voxels @ jaw.inverse()
        return np.array([[*transform.linear, transform.shift] for transform in transforms], np.float32)

    def clearance(self, points: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far (N,) float32 points (N, 3) are outside the bones, in mm, and the outward normals (N, 3)."""
        clearances = np.empty(len(points), np.float32)
        normals = np.empty((len(points), 3), np.float32)
        launch_on_cpu(_query_clearance, len(points), self._depths, placement, points, clearances, normals)
        return clearances, normals
