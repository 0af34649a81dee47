"""The skin resists bending: the Laplacian at each point keeps its length.

The bending term of "Projective Dynamics: Fusing Constraint Projections for Fast Simulation". The Laplacian is the
offset of a point from the mean of its neighbours, which is sound on any triangles, manifold or not.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.runtime import on_device, recorded, wp
from fleshkeys.physics.solver import State, Term
from fleshkeys.rig.topology import edges, graph, lengths, vertex_areas


@wp.kernel
@no_type_check
def _forces(
    offsets: wp.array[wp.vec3],
    stiffness: wp.array[float],
    wanted: wp.array[float],
    gradient: wp.array[wp.vec3],
    energy: wp.array[wp.float64],
) -> None:
    """k |Lx - R Lx₀|² / 2, where the best R turns Lx₀ along Lx."""
    p = wp.tid()
    excess = wp.length(offsets[p]) - wanted[p]
    wp.atomic_add(energy, 0, wp.float64(0.5 * stiffness[p] * excess * excess))
    gradient[p] += stiffness[p] * excess * wp.normalize(offsets[p])


class SkinBending:
    """A thin plate on points at `rest` (P, 3). `rigidity` is its flexural rigidity, kPa·mm³.

    Rings of neighbours finer than `finest` (mm) bend as if they were that coarse, which bounds their stiffness.
    """

    def __init__(
        self, rest: np.ndarray, triangles: np.ndarray, rigidity: np.ndarray | float, finest: float, device: str = "cpu"
    ) -> None:
        links = edges(triangles)
        neighbours = graph(links, len(rest))
        degree = np.asarray(neighbours.sum(axis=1)).ravel()
        share = 1 / np.maximum(degree, 1)
        span = share * (
            graph(links, len(rest), lengths(rest[links[:, 0]] - rest[links[:, 1]]) ** 2) @ np.ones(len(rest))
        )
        # The offset from the mean of a ring of radius r is r² / 4 times the true Laplacian.
        self._weight = rigidity * vertex_areas(rest, triangles) * (4 / np.maximum(span, finest**2)) ** 2
        self._offsets = Embedding(sparse.diags(1.0 * (degree > 0)) - sparse.diags(share) @ neighbours, device)
        self._stiffness, self.device = on_device(self._weight, float, device), device

    def stiffness(self) -> sparse.csr_matrix:
        """The constant matrix (P, P): a bi-Laplacian."""
        return self._offsets.stiffness(sparse.diags(self._weight))

    def toward(self, points: np.ndarray) -> Term:
        """Wants the curvature that the points have at (P, 3)."""
        wanted = on_device(lengths(self._offsets(points)), float, self.device)

        def term(state: State) -> list[wp.Launch]:
            return recorded(_forces, len(points), state.x, self._stiffness, wanted, state.gradient, state.energy)

        return self._offsets.of(term)
