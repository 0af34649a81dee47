"""The skin's own give, below the scale of the lattice, and the least push that meets a set of contacts.

A force on one vertex moves a small smooth bump of skin around it, and nothing else. With that compliance G, contact
forces f solve a complementarity problem in C G Cᵀ, by projected Gauss-Seidel. No matrix is factored.
"""

from typing import no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.contact.contacts import WIDTH, Contacts, vec5, vec5i
from fleshkeys.physics.runtime import on_device, wp
from fleshkeys.rig.topology import edges, graph, lengths

BUMP_MM = 2.5  # edges much shorter than this move as one; much longer ones hardly couple their ends
SWEEPS = 30
MET_MM = 0.008
SOFTNESS = 2e-3  # of a contact, beside a vertex's compliance of 1: it bounds the force where contacts oppose


@wp.struct
class _Rows:
    starts: wp.array[int]
    columns: wp.array[int]
    values: wp.array[float]


@wp.kernel
@no_type_check
def _diagonal(g: _Rows, vertices: wp.array[vec5i], weights: wp.array[vec5], out: wp.array[float]) -> None:
    c = wp.tid()
    ids, w = vertices[c], weights[c]
    total = float(SOFTNESS)
    for a in range(WIDTH):
        if w[a] != 0.0:
            for k in range(g.starts[ids[a]], g.starts[ids[a] + 1]):
                for b in range(WIDTH):
                    if g.columns[k] == ids[b]:
                        total += w[a] * w[b] * g.values[k]
    out[c] = total


@wp.kernel
@no_type_check
def _relax(
    g: _Rows,
    vertices: wp.array[vec5i],
    weights: wp.array[vec5],
    normals: wp.array[wp.vec3],
    floors: wp.array[float],
    diagonal: wp.array[float],
    strongest: wp.array[float],
    forces: wp.array[float],
    x: wp.array[wp.vec3],
) -> None:
    for _sweep in range(SWEEPS):
        worst = float(0.0)
        for c in range(floors.shape[0]):
            ids, w = vertices[c], weights[c]
            offset = wp.vec3(0.0)
            for a in range(WIDTH):
                offset += w[a] * x[ids[a]]
            depth = floors[c] - wp.dot(normals[c], offset) - SOFTNESS * forces[c]
            more = wp.clamp(depth / diagonal[c], -forces[c], strongest[c] - forces[c])
            change = wp.abs(more) * diagonal[c]
            if change > 0.25 * MET_MM:
                worst = wp.max(worst, change)
                forces[c] += more
                for a in range(WIDTH):
                    if w[a] != 0.0:
                        push = normals[c] * (more * w[a])
                        for k in range(g.starts[ids[a]], g.starts[ids[a] + 1]):
                            x[g.columns[k]] += g.values[k] * push
        if worst < MET_MM:
            break


class Compliance:
    """G = B Bᵀ, where B spreads a force over two rings of the skin triangles. Only `movable` vertices give."""

    def __init__(self, rest: np.ndarray, skin: np.ndarray, movable: np.ndarray) -> None:
        links = edges(skin)
        span = np.maximum(lengths(rest[links[:, 0]] - rest[links[:, 1]]), 0.05 * BUMP_MM)
        one = sparse.identity(len(rest), format="csr")
        pull = graph(links, len(rest), BUMP_MM / span) + one
        mean = sparse.diags(1 / (pull @ np.ones(len(rest)))) @ pull
        spread = 0.05 * one + 0.35 * mean + mean @ mean
        spread = (sparse.diags(movable / np.sqrt(spread.power(2) @ np.ones(len(rest)))) @ spread).astype(np.float32)
        spread.eliminate_zeros()
        g = (spread @ spread.T).tocsr()
        self._rows = rows = _Rows()
        rows.starts, rows.columns, rows.values = (
            on_device(g.indptr, int),
            on_device(g.indices, int),
            on_device(g.data, float),
        )

    def start(self, x: np.ndarray) -> "Push":
        return Push(self._rows, x)


class Push:
    """A pose that contacts push on. Forces are kept as contacts are added, and relax where they are not needed."""

    def __init__(self, rows: _Rows, x: np.ndarray) -> None:
        self.x = np.array(x, np.float32)
        self._rows, self._contacts, self._solved = rows, Contacts.blank(0), True
        self._diagonal, self._strongest, self._forces = np.zeros((3, 0), np.float32)

    def add(self, new: Contacts, strongest: np.ndarray | float = np.inf) -> None:
        """A force of 1 would move a lone vertex by 1 mm; none of these contacts pushes harder than `strongest`."""
        if not len(new):
            return
        diagonal = np.empty(len(new), np.float32)
        wp.launch(_diagonal, len(new), [self._rows, new.vertices, new.weights, diagonal], device="cpu")
        self._contacts += new
        self._diagonal = np.concatenate([self._diagonal, diagonal])
        self._strongest = np.concatenate([self._strongest, np.full(len(new), strongest, np.float32)])
        self._forces = np.concatenate([self._forces, np.zeros_like(diagonal)])
        self._solved = False

    def solve(self) -> bool:
        """Move the pose to meet all contacts. False if none was added since the last time."""
        if self._solved:
            return False
        state = self._diagonal, self._strongest, self._forces, self.x
        wp.launch(_relax, 1, [self._rows, *self._contacts.arrays(), *state], device="cpu")
        self._solved = True
        return True
