"""Islands: groups of constraints that lie too far apart to affect each other, such as the mouth's and each eye's.

The work of a solve grows with the square of its size or faster, so each island is solved alone.
"""

from typing import no_type_check

from fleshkeys.fem.compliance import GreensFunction
from fleshkeys.fem.constraint_buffer import ConstraintArray
from fleshkeys.fem.constraints import STENCIL_SIZE
from fleshkeys.runtime.warp_setup import wp

MAX_ISLANDS = 8  # any more join the last one


@wp.func
@no_type_check
def _squared_gap(lower: wp.vec4, upper: wp.vec4, other_lower: wp.vec4, other_upper: wp.vec4) -> float:
    """Return the squared distance between two boxes. It is infinite if either is empty."""
    total = float(0.0)
    for axis in range(4):
        gap = wp.max(lower[axis] - other_upper[axis], other_lower[axis] - upper[axis])
        total += wp.where(gap > 0.0, gap * gap, 0.0)
    return total


@wp.func
@no_type_check
def label_islands(green: GreensFunction, constraints: ConstraintArray, labels: wp.array[int]) -> int:
    """Give each constraint the label of its island, and return how many labels there are. Some may be unused.

    Islands are bounding boxes of soft vertices, which merge while they are within the compliance's radius.
    """
    squared_radius = 1.0 / (green.inverse_radii[0] * green.inverse_radii[0])
    lowers = wp.zeros(shape=MAX_ISLANDS, dtype=wp.vec4)
    uppers = wp.zeros(shape=MAX_ISLANDS, dtype=wp.vec4)
    count = int(0)
    for row in range(constraints.count[0]):
        contact = constraints.rows[row].contact
        lower = wp.vec4(wp.inf)
        upper = wp.vec4(-wp.inf)
        for corner in range(STENCIL_SIZE):
            if green.softness[contact.vertices[corner]] > 0.0:
                lower = wp.min(lower, green.coordinates[contact.vertices[corner]])
                upper = wp.max(upper, green.coordinates[contact.vertices[corner]])
        island = int(0)
        while island < wp.min(count, MAX_ISLANDS - 1):
            if _squared_gap(lower, upper, lowers[island], uppers[island]) < squared_radius:
                break
            island += 1
        if island == count:
            lowers[island] = lower
            uppers[island] = upper
            count += 1
        lowers[island] = wp.min(lowers[island], lower)
        uppers[island] = wp.max(uppers[island], upper)
        labels[row] = island

    # Boxes that have grown within reach of each other become one island.
    for first in range(count):
        merged = wp.zeros(shape=MAX_ISLANDS, dtype=int)
        merged[first] = 1
        for _sweep in range(count):
            for a in range(count):
                for b in range(count):
                    if merged[a] == 1 and _squared_gap(lowers[a], uppers[a], lowers[b], uppers[b]) < squared_radius:
                        merged[b] = 1
        for row in range(constraints.count[0]):
            if merged[labels[row]] == 1 and labels[row] > first:
                labels[row] = first
    return count
