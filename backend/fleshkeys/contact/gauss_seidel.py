"""Contact forces on a CPU: projected Gauss-Seidel, condensed to the few vertices that the contacts name."""

from typing import Any, no_type_check

from fleshkeys.contact.contacts import WIDTH, vec5i
from fleshkeys.contact.ledger import MOST_CONTACTS, Entries
from fleshkeys.contact.relaxation import MET_MM, SOFTNESS, Rows
from fleshkeys.physics.runtime import wp
from fleshkeys.physics.spans import scatter

SWEEPS = 30


@wp.struct
class _Condensed:
    count: wp.array[int]
    local: wp.array[int]  # each vertex's number among the condensed ones, or -1
    vertex: wp.array[int]  # and the way back
    g: Rows
    x: wp.array[wp.vec4]
    pushed: wp.array[wp.vec3]  # the force added to each during this solve
    corners: wp.array[vec5i]  # these three are for each contact
    diagonal: wp.array[float]
    forces: wp.array[float]


@wp.func_native(
    """
#ifndef __CUDA_ARCH__
typedef float Lanes __attribute__((vector_size(16), aligned(4)));
const Lanes push = {by[0], by[1], by[2], 0.0f};
const int* column = columns.data;
const float* value = values.data;
Lanes* into = (Lanes*)x.data;
for (int k = first; k < last; ++k) into[column[k]] += value[k] * push;
#endif
"""
)
@no_type_check
def _give(
    columns: wp.array[int], values: wp.array[float], x: wp.array[wp.vec4], first: int, last: int, by: wp.vec3
) -> None:
    """`scatter`, with a whole vertex in one instruction. Most of the time is spent here."""


@wp.kernel
@no_type_check
def _condense(g: Rows, entries: Entries, known: int, count: int, x: wp.array[wp.vec3], small: _Condensed) -> None:
    if known == 0:
        for i in range(small.count[0]):
            small.local[small.vertex[i]] = -1
        small.count[0] = 0
    for c in range(known, count):
        corners = entries.vertices[c]
        for a in range(WIDTH):
            if small.local[corners[a]] < 0:
                small.local[corners[a]] = wp.atomic_add(small.count, 0, 1)
                small.vertex[small.local[corners[a]]] = corners[a]
            corners[a] = small.local[corners[a]]
        small.corners[c] = corners
    end = int(0)
    for i in range(small.count[0]):
        v = small.vertex[i]
        small.x[i] = wp.vec4(x[v][0], x[v][1], x[v][2], 0.0)
        small.pushed[i] = wp.vec3(0.0)
        for k in range(g.starts[v], g.starts[v + 1]):  # without a branch, which would be mispredicted
            j = small.local[g.columns[k]]
            small.g.columns[end] = j
            small.g.values[end] = g.values[k]
            end += wp.where(j >= 0, 1, 0)
        small.g.starts[i + 1] = end


@wp.kernel
@no_type_check
def _diagonal(entries: Entries, known: int, small: _Condensed) -> None:
    c = known + wp.tid()
    corners, w = small.corners[c], entries.weights[c]
    total = float(SOFTNESS)
    for a in range(WIDTH):
        if w[a] != 0.0:
            for k in range(small.g.starts[corners[a]], small.g.starts[corners[a] + 1]):
                weight = float(0.0)
                for b in range(WIDTH):
                    weight += wp.where(small.g.columns[k] == corners[b], w[b], 0.0)
                total += w[a] * weight * small.g.values[k]
    small.diagonal[c] = total
    small.forces[c] = 0.0


@wp.kernel
@no_type_check
def _relax(g: Rows, entries: Entries, count: int, small: _Condensed, x: wp.array[wp.vec3]) -> None:
    for _sweep in range(SWEEPS):
        worst = float(0.0)
        for c in range(count):
            corners, w, normal, force = small.corners[c], entries.weights[c], entries.normals[c], small.forces[c]
            offset = wp.vec4(0.0)
            for a in range(WIDTH):
                offset += w[a] * small.x[corners[a]]
            depth = entries.floors[c] - wp.dot(normal, wp.vec3(offset[0], offset[1], offset[2])) - SOFTNESS * force
            more = wp.clamp(depth / small.diagonal[c], -force, entries.strongest[c] - force)
            change = wp.abs(more) * small.diagonal[c]
            if change > 0.25 * MET_MM:
                worst = wp.max(worst, change)
                small.forces[c] = force + more
                for a in range(WIDTH):
                    if w[a] != 0.0:
                        i, push = corners[a], normal * (more * w[a])
                        small.pushed[i] = small.pushed[i] + push
                        _give(small.g.columns, small.g.values, small.x, small.g.starts[i], small.g.starts[i + 1], push)
        if worst < MET_MM:
            break
    for i in range(small.count[0]):
        if wp.length_sq(small.pushed[i]) > 0.0:
            v = small.vertex[i]
            scatter(g.columns, g.values, x, g.starts[v], g.starts[v + 1], small.pushed[i])


class GaussSeidel:
    """Pushes the device array x (V,) by the contacts in `entries`, through the compliance g."""

    def __init__(self, g: Any, entries: Any, x: Any, device: str) -> None:
        def empty(count: int, dtype: Any) -> Any:
            return wp.empty(count, dtype=dtype, device=device)

        self._g, self._entries, self._x, rows, small = g, entries, x, Rows(), _Condensed()
        rows.starts = wp.zeros(len(x) + 1, dtype=int, device=device)
        rows.columns, rows.values = empty(len(g.values) + 1, int), empty(len(g.values) + 1, float)
        small.g, small.count, small.local = rows, empty(1, int), empty(len(x), int)
        small.count.zero_()
        small.local.fill_(-1)
        small.vertex, small.x, small.pushed = (empty(len(x), dtype) for dtype in (int, wp.vec4, wp.vec3))
        small.corners, small.diagonal, small.forces = (empty(MOST_CONTACTS, dtype) for dtype in (vec5i, float, float))
        self._small = small

    def solve(self, known: int, count: int) -> None:
        """Meet `count` contacts. The first `known` of them keep the forces of the last solve."""
        g, entries, x, small = self._g, self._entries, self._x, self._small
        wp.launch(_condense, 1, [g, entries, known, count, x, small], device=x.device)
        wp.launch(_diagonal, count - known, [entries, known, small], device=x.device)
        wp.launch(_relax, 1, [g, entries, count, small, x], device=x.device)
