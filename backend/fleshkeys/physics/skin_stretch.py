"""The skin as a membrane: each triangle wants a target shape, in any orientation.

The triangle strain of "Projective Dynamics: Fusing Constraint Projections for Fast Simulation", with a shape target.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.physics.runtime import on_device, recorded, wp
from fleshkeys.physics.solver import State, Term
from fleshkeys.rig.topology import area_normals, dots, lengths, unit

mat32 = wp.types.matrix(shape=(3, 2), dtype=float)


@wp.func
@no_type_check
def _gradient(x: wp.array[wp.vec3], corners: wp.vec3i, inverse: wp.mat22) -> mat32:
    return wp.matrix_from_cols(x[corners[1]] - x[corners[0]], x[corners[2]] - x[corners[0]]) * inverse


@wp.func
@no_type_check
def _root(c: wp.mat22) -> wp.mat22:
    """√C = (C + √det C · I) / √(tr C + 2 √det C), kept invertible for a collapsed triangle."""
    area = wp.sqrt(wp.max(wp.determinant(c), 1.0e-8))
    return (c + wp.identity(2, dtype=float) * area) / wp.sqrt(wp.trace(c) + 2.0 * area)


@wp.kernel
@no_type_check
def _forces(
    x: wp.array[wp.vec3],
    triangles: wp.array[wp.vec3i],
    inverse: wp.array[wp.mat22],
    stiffness: wp.array[float],
    stretch: wp.array[wp.mat22],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """k |F - R A|², where R = M (MᵀM)^-1/2 for M = F A."""
    t = wp.tid()
    corners = triangles[t]
    f = _gradient(x, corners, inverse[t])
    m = f * stretch[t]
    off = f - m * (wp.inverse(_root(wp.transpose(m) * m)) * stretch[t])
    wp.atomic_add(energy, 0, wp.float64(stiffness[t] * wp.ddot(off, off)))
    pulls = inverse[t] * wp.transpose(off) * (2.0 * stiffness[t])
    wp.atomic_add(gradient, corners[1], pulls[0])
    wp.atomic_add(gradient, corners[2], pulls[1])
    wp.atomic_sub(gradient, corners[0], pulls[0] + pulls[1])


@wp.kernel
@no_type_check
def _stretches(
    x: wp.array[wp.vec3], triangles: wp.array[wp.vec3i], inverse: wp.array[wp.mat22], out: wp.array[wp.mat22]
) -> None:
    t = wp.tid()
    f = _gradient(x, triangles[t], inverse[t])
    out[t] = _root(wp.transpose(f) * f)


class SkinStretch:
    """A membrane on points at `rest` (P, 3). `modulus` (T,) is its shear modulus times its thickness, kPa·mm.

    Slivers are left out: they would be the stiffest elements by far, and they hold no area.
    """

    def __init__(
        self, rest: np.ndarray, triangles: np.ndarray, modulus: np.ndarray | float, device: str = "cpu"
    ) -> None:
        normals = area_normals(rest, triangles)
        longest = lengths(rest[triangles] - rest[np.roll(triangles, 1, axis=1)]).max(axis=1, initial=0)
        sound = lengths(normals) > 0.04 * longest**2
        self.triangles, self.device, self._count = triangles[sound], device, len(rest)
        self.area, self._weight = lengths(normals)[sound], (modulus * lengths(normals))[sound]
        a, b = (rest[self.triangles[:, k]] - rest[self.triangles[:, 0]] for k in (1, 2))
        u, v = unit(a), np.cross(unit(normals[sound]), unit(a))
        self._inverse = np.linalg.inv(np.stack([dots(a, u), dots(b, u), dots(a, v), dots(b, v)], 1).reshape(-1, 2, 2))
        self._shape = on_device(self.triangles, wp.vec3i, device), on_device(self._inverse, wp.mat22, device)
        self._stiffness = on_device(self._weight, float, device)

    def slopes(self) -> sparse.csr_matrix:
        """The matrix (2T, P) that gives a scalar's gradient on each triangle, in the axes that `stretches` uses."""
        weights = np.concatenate([-self._inverse.sum(axis=1, keepdims=True), self._inverse], axis=1).transpose(0, 2, 1)
        rows = weights.ravel(), np.repeat(self.triangles, 2, axis=0).ravel(), np.arange(0, weights.size + 1, 3)
        return sparse.csr_matrix(rows, shape=(2 * len(weights), self._count))

    def stiffness(self) -> sparse.csr_matrix:
        """The constant matrix (P, P): a cotangent Laplacian."""
        slopes = self.slopes()
        return (slopes.T @ sparse.diags(2 * np.repeat(self._weight, 2)) @ slopes).tocsr()

    def stretches(self, points: np.ndarray) -> np.ndarray:
        """The symmetric stretch (T, 2, 2) of each triangle with the points at (P, 3)."""
        out = wp.empty(len(self.triangles), dtype=wp.mat22, device=self.device)
        arguments = [on_device(points, wp.vec3, self.device), *self._shape, out]
        wp.launch(_stretches, len(self.triangles), arguments, device=self.device)
        return out.numpy().reshape(-1, 2, 2)

    def toward(self, stretches: np.ndarray) -> Term:
        constants = *self._shape, self._stiffness, on_device(stretches, wp.mat22, self.device)

        def term(state: State) -> list[wp.Launch]:
            return recorded(_forces, len(self.triangles), state.x, *constants, state.gradient, state.energy)

        return term
