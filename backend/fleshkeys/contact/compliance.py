"""The skin's own give, below the scale of the lattice, and the least push that meets a set of contacts.

A force on one vertex moves a small smooth bump of skin around it, and nothing else. With that compliance G, contact
forces f solve a complementarity problem in C G Cᵀ. No matrix is factored.
"""

from typing import Any, Protocol, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.contact.gauss_seidel import GaussSeidel
from fleshkeys.contact.ledger import Ledger
from fleshkeys.contact.projected_gradient import ProjectedGradient
from fleshkeys.contact.relaxation import Rows
from fleshkeys.physics.runtime import in_parallel, rows_on_device, wp
from fleshkeys.rig.topology import edges, graph, lengths

BUMP_MM = 2.5  # edges much shorter than this move as one; much longer ones hardly couple their ends


@wp.kernel
@no_type_check
def _farthest(x: wp.array[wp.vec3], start: wp.array[wp.vec3], out: wp.array[float]) -> None:
    moved = wp.length_sq(x[wp.tid()] - start[wp.tid()])
    if not moved <= out[0]:
        wp.atomic_max(out, 0, wp.where(wp.isnan(moved), wp.inf, moved))


class Give(Protocol):
    """How a surface gives. Its solver meets the first `count` contacts of some entries, as `GaussSeidel` does."""

    device: str

    def solver(self, entries: Any, x: Any) -> Any: ...


class Compliance:
    """G = B Bᵀ, where B spreads a force over two rings of the skin triangles. Only `movable` vertices give."""

    def __init__(self, rest: np.ndarray, skin: np.ndarray, movable: np.ndarray, device: str = "cpu") -> None:
        links = edges(skin)
        span = np.maximum(lengths(rest[links[:, 0]] - rest[links[:, 1]]), 0.05 * BUMP_MM)
        one = sparse.identity(len(rest), format="csr")
        pull = graph(links, len(rest), BUMP_MM / span) + one
        mean = sparse.diags(1 / (pull @ np.ones(len(rest)))) @ pull
        spread = 0.05 * one + 0.35 * mean + mean @ mean
        spread = (sparse.diags(movable / np.sqrt(spread.power(2) @ np.ones(len(rest)))) @ spread).astype(np.float32)
        spread.eliminate_zeros()
        g = (spread @ spread.T).tocsr()
        self.device, self.rows = device, Rows()
        self.rows.starts, self.rows.columns, self.rows.values = rows_on_device(g, device)

    def solver(self, entries: Any, x: Any) -> GaussSeidel | ProjectedGradient:
        return (ProjectedGradient if in_parallel(self.device) else GaussSeidel)(self.rows, entries, x, self.device)


class Push:
    """A pose `x`, a device array (V,), that the contacts in `ledger` push on. Each thread needs its own.

    Forces are kept as contacts are added, and relax where they are not needed.
    """

    def __init__(self, compliance: Give, x: Any) -> None:
        device = compliance.device
        self.x, self.ledger, self._solved = x, Ledger(device), 0
        self._start, self._farthest = wp.empty_like(x), wp.zeros(1, dtype=float, device=device)
        self._solver = compliance.solver(self.ledger.entries, x)

    def start(self, x: np.ndarray | None = None) -> None:
        """Begin again with no contacts, from the pose x (V, 3) or from where it is."""
        if x is not None:
            self.x.assign(np.asarray(x, np.float32))
        wp.copy(self._start, self.x)
        self.ledger.clear()
        self._solved = 0

    def solve(self) -> bool:
        """Move the pose to meet all contacts. False if none was added since the last time."""
        known, self._solved = self._solved, len(self.ledger)
        if self._solved > known:
            self._solver.solve(known, self._solved)
        return self._solved > known

    def farthest(self) -> float:
        """The farthest that a vertex is from where it started."""
        self._farthest.zero_()
        wp.launch(_farthest, len(self.x), [self.x, self._start, self._farthest], device=self.x.device)
        return float(np.sqrt(self._farthest.numpy()[0]))

    def pose(self) -> np.ndarray:
        return self.x.numpy().copy()
