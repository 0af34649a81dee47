"""Forward and back substitution on a CPU, in C++, with rows in SIMD lanes: Warp's own types would not be vectorised.

A solve takes as long as the factor takes to come from memory. So both passes read the same entries, in sequence, and
the second finds them in the cache. Each takes four columns of a block at a time. What it reads past the end of a column
or of a block is multiplied by zero or dropped.
"""

from typing import Any, no_type_check

from fleshkeys.fem.linear_solvers.multifrontal import Factor
from fleshkeys.fem.vector_ops import as_scalars, record_copy
from fleshkeys.runtime.warp_setup import record_launch, to_warp, wp

SIMD_LANES = 8

# `local` holds the front's n entries of the vector, as a `Lanes` for each axis of every eight.
_FRONT = """
typedef float Lanes __attribute__((vector_size(32), aligned(4)));
const int *node = nodes.data + front[1], n = front[2], p = front[3], tiles = (n + 7) / 8, ahead = 1024;
float* w = work.data;
Lanes* local = (Lanes*)scratch.data;
"""
_FORWARD = """
for (int i = 0; i < A * tiles; ++i) local[i] = Lanes{};
for (int k = 0; k < p; k += 4) {
    const float* column = values.data + front[0] + k * n;
    float x[4][A];
    EACH(j, 4) EACH(a, A) x[j][a] = k + j < p ? w[A * node[k + j] + a] : 0.0f;
    for (int t = k / 8; t < tiles; ++t) {
        EACH(line, 2) __builtin_prefetch(column + ahead + 32 * t + 16 * line);
        Lanes entry[4];
        EACH(j, 4) entry[j] = *(const Lanes*)(column + j * n + 8 * t);
        EACH(a, A) {
            Lanes sum = local[A * t + a];
            EACH(j, 4) sum += entry[j] * x[j][a];
            local[A * t + a] = sum;
        }
    }
}
for (unsigned i = 0; i < p; ++i) EACH(a, A) w[A * node[i] + a] = LOCAL(i, a);
for (unsigned i = p; i < n; ++i) EACH(a, A) w[A * node[i] + a] += LOCAL(i, a);
"""
_BACKWARD = """
EACH(a, A) local[A * (tiles - 1) + a] = Lanes{};
for (unsigned i = 0; i < n; ++i) EACH(a, A) LOCAL(i, a) = w[A * node[i] + a];
for (int k = (p - 1) / 4 * 4; k >= 0; k -= 4) {
    const float* column = values.data + front[0] + k * n;
    Lanes sum[4][A] = {};
    for (int t = k / 8; t < tiles; ++t) {
        EACH(line, 2) __builtin_prefetch(column - ahead + 32 * t + 16 * line);
        EACH(j, 4) EACH(a, A) sum[j][a] += *(const Lanes*)(column + j * n + 8 * t) * local[A * t + a];
    }
    EACH(a, A) {
        const Lanes low = ADD_PAIRS(sum[0][a], sum[1][a]), high = ADD_PAIRS(sum[2][a], sum[3][a]);
        const Lanes halves = ADD_PAIRS(low, high);
        EACH(j, 4) if (k + j < p) w[A * node[k + j] + a] = halves[j] + halves[j + 4];
    }
}
"""
_SOURCE = f"""
#ifndef __CUDA_ARCH__
#define EACH(i, n) _Pragma("unroll") for (int i = 0; i < n; ++i)
#define LOCAL(i, a) scratch.data[8 * (A * (i / 8) + a) + i % 8]
#define SHUFFLE __builtin_shufflevector
#define ADD_PAIRS(u, v) SHUFFLE(u, v, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(u, v, 1, 3, 9, 11, 5, 7, 13, 15)
{_FRONT}
if (axes == 1) {{ const int A = 1; if (is_forward) {{ {_FORWARD} }} else {{ {_BACKWARD} }} }}
else {{ const int A = 3; if (is_forward) {{ {_FORWARD} }} else {{ {_BACKWARD} }} }}
#undef EACH
#undef LOCAL
#undef SHUFFLE
#undef ADD_PAIRS
#endif
"""


@wp.func_native(_SOURCE)
@no_type_check
def _apply_front(
    front: wp.vec4i,
    is_forward: bool,
    nodes: wp.array[int],
    values: wp.array[float],
    axes: int,
    work: wp.array[float],
    scratch: wp.array[float],
) -> None:
    """Multiply the vector `work`, in place, by a front's block or by its transpose."""


@wp.kernel
@no_type_check
def _substitute(
    fronts: wp.array[wp.vec4i],
    nodes: wp.array[int],
    values: wp.array[float],
    axes: int,
    work: wp.array[float],
    scratch: wp.array[float],
) -> None:
    """Go up the tree and down again, in one thread."""
    count = fronts.shape[0]
    for step in range(2 * count):
        _apply_front(fronts[wp.min(step, 2 * count - 1 - step)], step < count, nodes, values, axes, work, scratch)


def record_cpu_solve(factor: Factor, rhs: Any, axes: int) -> tuple[list[wp.Launch], Any]:
    """Return the launches that solve for an array of vec3 with `axes` scalars for each node, and the solution."""
    solution = wp.empty_like(rhs)
    scratch = wp.empty(axes * (int(factor.fronts[:, 2].max()) + SIMD_LANES), dtype=float, device="cpu")
    arrays = to_warp(factor.fronts, wp.vec4i), to_warp(factor.nodes, int), to_warp(factor.values, float)
    substitute = record_launch(_substitute, 1, *arrays, axes, as_scalars(solution), scratch)
    return record_copy(rhs, solution) + substitute, solution
