"""The broad phase: a bounding volume hierarchy (BVH) of axis-aligned bounding boxes (AABBs), with 32 children a node.

The wide nodes let a CPU test many AABBs in one SIMD instruction, and a node's hits fit one 32-bit mask. All AABBs lie
in one array: first the patches' (level 0), then those of two levels of inner nodes. The tree is implicit.
Patches are numbered in k-d tree order, so any 32 in a row make a tight node. A new pose refits it and never sorts.
"""

# mypy: disable-error-code="valid-type, empty-body, assignment"
# Warp reads the return type of a native function from its annotations, which `no_type_check` would hide.

import math
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.simd import LANES, simd_snippet
from fleshkeys.runtime.warp_setup import wp

BRANCHING_FACTOR = 32


@wp.struct
class BVH:
    aabbs: wp.array2d[float]  # (6, B): the lower corners' x, y and z, then the upper corners'
    level_starts: wp.vec4i  # the index of the first AABB of levels 0, 1 and 2, then the end of level 2


@wp.struct
class AABBQuery:
    """The state of a depth-first traversal over the patches whose AABBs overlap the one from `lower` to `upper`."""

    lower: wp.vec3
    upper: wp.vec3
    patch: int  # the current hit, or -1 when there are no more
    first_siblings: wp.vec3i  # for each level: the first of the 32 nodes that are being visited
    unvisited: wp.vec3i  # for each level: a bit for each of those that overlaps and is still to be visited


@wp.func_native(
    simd_snippet(
        f"""
const int row = aabbs.shape[1], count = LEAST(last - first, {BRANCHING_FACTOR});
const float* box = aabbs.data + first;
unsigned found = 0;
for (int k = 0; k < {BRANCHING_FACTOR}; k += {LANES}) {{
    IntLanes overlaps = ~IntLanes{{}};
    for (int i = 0; i < 3; ++i)
        overlaps &= (*(Lanes*)(box + i * row + k) <= upper[i]) & (*(Lanes*)(box + (3 + i) * row + k) >= lower[i]);
    found |= unsigned(BITS(overlaps)) << k;
}}
return count > 0 ? (int)(found & ~0u >> ({BRANCHING_FACTOR} - count)) : 0;
""",
        "return 0;",
    )
)
def overlap_mask(aabbs: wp.array2d[float], first: int, last: int, lower: wp.vec3, upper: wp.vec3) -> int:
    """Return a bit for each AABB from `first` up to `last`, at most 32, that overlaps the one given."""


@wp.func_native("#ifdef __CUDA_ARCH__\nreturn __ffs(bits) - 1;\n#else\nreturn __builtin_ctz(bits);\n#endif\n")
def lowest_set_bit(bits: int) -> int:
    """Return the index of the lowest bit that is set."""


@wp.func_native("return (int)(unsigned(bits) & (unsigned(bits) - 1u));")
def clear_lowest_bit(bits: int) -> int:
    """Return the bits, with the lowest set bit cleared."""


@wp.func_native("return wp::vec3(a[0] < b[0] ? a[0] : b[0], a[1] < b[1] ? a[1] : b[1], a[2] < b[2] ? a[2] : b[2]);")
def lower_corner(a: wp.vec3, b: wp.vec3) -> wp.vec3:
    """Return the least of each coordinate. `wp.min` is several times slower, since it allows for NaN."""


@wp.func_native("return wp::vec3(a[0] > b[0] ? a[0] : b[0], a[1] > b[1] ? a[1] : b[1], a[2] > b[2] ? a[2] : b[2]);")
def upper_corner(a: wp.vec3, b: wp.vec3) -> wp.vec3:
    """Return the greatest of each coordinate."""


@wp.func
@no_type_check
def aabb_lower(bvh: BVH, index: int) -> wp.vec3:
    return wp.vec3(bvh.aabbs[0, index], bvh.aabbs[1, index], bvh.aabbs[2, index])


@wp.func
@no_type_check
def aabb_upper(bvh: BVH, index: int) -> wp.vec3:
    return wp.vec3(bvh.aabbs[3, index], bvh.aabbs[4, index], bvh.aabbs[5, index])


@wp.func
@no_type_check
def set_aabb(bvh: BVH, index: int, lower: wp.vec3, upper: wp.vec3):
    for axis in range(3):
        bvh.aabbs[axis, index] = lower[axis]
        bvh.aabbs[3 + axis, index] = upper[axis]


@wp.func
@no_type_check
def overlapping_children(bvh: BVH, level: int, parent: int, other: int) -> int:
    """Return a bit for each of a parent's children, which are nodes of `level`, that overlaps the AABB `other`."""
    first = bvh.level_starts[level] + BRANCHING_FACTOR * parent
    return overlap_mask(bvh.aabbs, first, bvh.level_starts[level + 1], aabb_lower(bvh, other), aabb_upper(bvh, other))


@wp.func
@no_type_check
def query_next(bvh: BVH, query: AABBQuery) -> AABBQuery:
    """Return the query, advanced to its next patch."""
    first_siblings = query.first_siblings
    unvisited = query.unvisited
    while unvisited[0] == 0:
        # The lowest level with an unvisited parent. The top level has no parents, and is scanned 32 nodes at a time.
        level = wp.where(unvisited[1] != 0, 0, wp.where(unvisited[2] != 0, 1, 2))
        if level == 2:
            first_siblings[2] = first_siblings[2] + BRANCHING_FACTOR
            if bvh.level_starts[2] + first_siblings[2] >= bvh.level_starts[3]:
                query.patch = -1
                return query
        else:
            parent = first_siblings[level + 1] + lowest_set_bit(unvisited[level + 1])
            unvisited[level + 1] = clear_lowest_bit(unvisited[level + 1])
            first_siblings[level] = BRANCHING_FACTOR * parent
        first = bvh.level_starts[level] + first_siblings[level]
        unvisited[level] = overlap_mask(bvh.aabbs, first, bvh.level_starts[level + 1], query.lower, query.upper)
    query.patch = first_siblings[0] + lowest_set_bit(unvisited[0])
    unvisited[0] = clear_lowest_bit(unvisited[0])
    query.first_siblings = first_siblings
    query.unvisited = unvisited
    return query


@wp.func
@no_type_check
def query_aabb(bvh: BVH, lower: wp.vec3, upper: wp.vec3) -> AABBQuery:
    """Return a query at the first patch that overlaps the AABB from `lower` to `upper`."""
    return query_next(bvh, AABBQuery(lower, upper, 0, wp.vec3i(0, 0, -BRANCHING_FACTOR), wp.vec3i(0)))


@wp.func
@no_type_check
def refit_inner_nodes(bvh: BVH):
    """Set the AABB of each inner node to the union of its children's."""
    for level in range(2):
        for parent in range(bvh.level_starts[level + 2] - bvh.level_starts[level + 1]):
            first = bvh.level_starts[level] + BRANCHING_FACTOR * parent
            last = wp.min(first + BRANCHING_FACTOR, bvh.level_starts[level + 1])
            lower = wp.vec3(wp.inf)
            upper = wp.vec3(-wp.inf)
            for child in range(first, last):
                lower = lower_corner(lower, aabb_lower(bvh, child))
                upper = upper_corner(upper, aabb_upper(bvh, child))
            set_aabb(bvh, bvh.level_starts[level + 1] + parent, lower, upper)


def allocate_bvh(patch_count: int) -> Any:
    """Return an empty BVH on the CPU."""
    inner_counts = [math.ceil(patch_count / BRANCHING_FACTOR), math.ceil(patch_count / BRANCHING_FACTOR**2)]
    counts = [0, patch_count, *inner_counts]
    padding = BRANCHING_FACTOR  # SIMD loads read past the last AABB
    bvh = BVH()
    bvh.level_starts = wp.vec4i(*np.cumsum(counts).tolist())
    bvh.aabbs = wp.zeros((6, sum(counts) + padding), dtype=float, device="cpu")
    return bvh
