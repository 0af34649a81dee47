"""The baseline: Incremental Potential Contact on the skin alone, with IPC Toolkit. Lengths are in millimetres.

Each frame minimises a screened Laplacian energy of the correction plus the contact barrier, by projected Newton steps
that continuous collision detection keeps free of crossings. There is no flesh, and there are no bones or teeth.
"""

import time

import ipctk
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from benchmarks.speed.jobs.skin import Skin, triangle_areas

SCREENING_LENGTH_MM = 5.0  # over which a correction dies away
BARRIER_DISTANCE_MM = 0.1
BARRIER_STIFFNESS = 3e3
CONVERGED_STEP_MM = 0.03
MAX_NEWTON_STEPS = 25
MAX_LINE_SEARCH_TRIALS = 12
CCD_MARGIN = 0.8  # the share of the way to the first impact that a step may go


def measure(rig, take, out):
    skin = Skin(rig)
    weights = skin.weights(take)
    solver = BarrierSolver(skin)

    def results():
        points = skin.pose(skin.start_weights)
        for row in weights:
            points = solver.solve(points, skin.pose(row))
            yield points

    start = time.perf_counter()
    skin.write_cache(out, weights, results())
    return {"frame": (time.perf_counter() - start) / len(weights), "frames": len(weights)}


class BarrierSolver:
    def __init__(self, skin):
        corner_areas = np.repeat(triangle_areas(skin.rest, skin.triangles) / 3, 3)
        vertex_areas = np.bincount(skin.triangles.ravel(), corner_areas)
        screened = laplacian(skin.adjacency) + sparse.diags(vertex_areas / SCREENING_LENGTH_MM**2)
        self._stiffness = sparse.kron(screened, sparse.identity(3)).tocsc()
        self._mesh = ipctk.CollisionMesh(skin.rest, skin.edges, skin.triangles)
        self._barrier = ipctk.BarrierPotential(BARRIER_DISTANCE_MM, BARRIER_STIFFNESS)

    def solve(self, points, pose):
        """Move the `points` (V, 3), which do not cross, as near to the `pose` as contact allows."""
        energy, collisions = self._evaluate(points, pose)
        for _ in range(MAX_NEWTON_STEPS):
            direction = self._newton_direction(points, pose, collisions)
            if np.abs(direction).max() < CONVERGED_STEP_MM:
                break
            points, energy, collisions = self._line_search(points, pose, direction, energy)
        return points

    def _evaluate(self, points, pose):
        """Return the energy, and the collisions that are within the barrier's distance."""
        collisions = ipctk.NormalCollisions()
        collisions.build(self._mesh, points, BARRIER_DISTANCE_MM)
        correction = np.ravel(points - pose)
        elastic = np.dot(correction, self._stiffness @ correction) / 2
        return elastic + self._barrier(collisions, self._mesh, points), collisions

    def _newton_direction(self, points, pose, collisions):
        state = collisions, self._mesh, points
        forces = self._stiffness @ np.ravel(pose - points) - self._barrier.gradient(*state)
        hessian = sparse.csc_matrix(self._stiffness + self._barrier.hessian(*state, ipctk.PSDProjectionMethod.CLAMP))
        factor = splu(hessian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factor.solve(forces).reshape(points.shape)

    def _line_search(self, points, pose, direction, energy):
        """Halve the longest safe step until the energy does not rise. Return the points, energy and collisions."""
        time_of_impact = ipctk.compute_collision_free_stepsize(self._mesh, points, points + direction)
        step = CCD_MARGIN * time_of_impact if time_of_impact < 1 else 1.0
        for _ in range(MAX_LINE_SEARCH_TRIALS):
            moved = points + step * direction
            new_energy, collisions = self._evaluate(moved, pose)
            if new_energy <= energy:
                break
            step /= 2
        return moved, new_energy, collisions
