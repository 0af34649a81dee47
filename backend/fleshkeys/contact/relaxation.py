"""What the two solvers of contact forces share."""

from fleshkeys.physics.runtime import wp

MET_MM = 0.008
SOFTNESS = 2e-3  # of a contact, beside a vertex's compliance of 1: it bounds the force where contacts oppose


@wp.struct
class Rows:
    """A sparse matrix, row by row."""

    starts: wp.array[int]
    columns: wp.array[int]
    values: wp.array[float]
