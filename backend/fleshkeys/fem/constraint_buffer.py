"""Compliant contact constraints: as numpy arrays, and in a buffer that kernels fill and read with no allocation."""

from dataclasses import dataclass
from typing import Any, no_type_check

import numpy as np

from fleshkeys.fem.constraints import STENCIL_SIZE, ContactConstraints, vec5, vec5i
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.warp_setup import wp

INITIAL_CAPACITY = 1024  # constraints
NO_ID = wp.constant(-1)
_CONTACT_FIELDS = ("vertices", "weights", "normal", "lower_bound")  # in the order of `ContactConstraints.arrays`


@dataclass(frozen=True, eq=False)
class CompliantConstraints:
    """N contact constraints, each a one-sided spring with a bounded force. `+` concatenates, and indexing selects."""

    contacts: ContactConstraints
    compliance: np.ndarray  # (N,) mm/mN: the inverse of the penalty stiffness
    max_force: np.ndarray  # (N,) mN

    def __len__(self) -> int:
        return len(self.max_force)

    def __add__(self, other: "CompliantConstraints") -> "CompliantConstraints":
        compliance = np.concatenate([self.compliance, other.compliance])
        max_force = np.concatenate([self.max_force, other.max_force])
        return CompliantConstraints(self.contacts + other.contacts, compliance, max_force)

    def __getitem__(self, rows: np.ndarray | slice) -> "CompliantConstraints":
        return CompliantConstraints(self.contacts[rows], self.compliance[rows], self.max_force[rows])


@wp.struct
class Contact:
    """For kernels: one row of `ContactConstraints`."""

    vertices: vec5i
    weights: vec5
    normal: wp.vec3
    lower_bound: float


@wp.struct
class Constraint:
    """For kernels: one row of `CompliantConstraints`, with its force."""

    contact: Contact
    compliance: float
    max_force: float
    force: float  # mN: a guess before a solve, and the answer after it
    applied_force: float  # as much of it as the pose has already responded to
    id: int  # which identifies it from one solve to the next, or NO_ID


@wp.struct
class ConstraintArray:
    rows: wp.array[Constraint]
    count: wp.array[int]  # (1,) how many rows are in use


@wp.func
@no_type_check
def relative_position(contact: Contact, x: wp.array[wp.vec3]) -> wp.vec3:
    total = wp.vec3(0.0)
    for corner in range(STENCIL_SIZE):
        total += contact.weights[corner] * x[contact.vertices[corner]]
    return total


@wp.func
@no_type_check
def signed_gap(contact: Contact, x: wp.array[wp.vec3]) -> float:
    """Return by how many mm the pose x satisfies a contact. That is minus its penetration depth."""
    return wp.dot(contact.normal, relative_position(contact, x)) - contact.lower_bound


@wp.func
@no_type_check
def append_constraint(constraints: ConstraintArray, id: int, contact: Contact, compliance: float, max_force: float):
    """Append a constraint with no force. Room for it must be reserved, and the kernel's threads must take turns."""
    row = constraints.count[0]
    constraints.rows[row] = Constraint(contact, compliance, max_force, 0.0, 0.0, id)
    constraints.count[0] = row + 1


@wp.kernel
@no_type_check
def _drop_inactive(constraints: ConstraintArray, x: wp.array[wp.vec3], max_gap: float) -> None:
    kept = int(0)
    for row in range(constraints.count[0]):
        constraint = constraints.rows[row]
        if constraint.force > 0.0 or signed_gap(constraint.contact, x) < max_gap:
            constraints.rows[kept] = constraint
            kept += 1
    constraints.count[0] = kept


class ConstraintBuffer:
    """A list of constraints on the CPU, which only grows its memory. `array` is for kernels."""

    def __init__(self) -> None:
        self.array = ConstraintArray()
        self.array.count = wp.zeros(1, dtype=int, device="cpu")
        self.array.rows = wp.empty(INITIAL_CAPACITY, dtype=Constraint, device="cpu")
        self._count = self.array.count.numpy()
        self._rows = self.array.rows.numpy()

    def __len__(self) -> int:
        return int(self._count[0])

    @property
    def rows(self) -> np.ndarray:
        """A view (N,) of the constraints, with the fields of `Constraint`."""
        return self._rows[: len(self)]

    def clear(self) -> None:
        self._count[0] = 0

    def reserve(self, more: int) -> None:
        """Make room for this many more constraints."""
        needed = len(self) + more
        if needed > len(self._rows):
            in_use = self.rows.copy()
            self.array.rows = wp.empty(2 * needed, dtype=Constraint, device="cpu")
            self._rows = self.array.rows.numpy()
            self.rows[:] = in_use

    def extend(self, constraints: CompliantConstraints) -> None:
        """Append constraints, with no force."""
        if not len(constraints):
            return
        first = len(self)
        self.reserve(len(constraints))
        self._count[0] += len(constraints)
        added = self.rows[first:]
        for field, values in zip(_CONTACT_FIELDS, constraints.contacts.arrays(), strict=True):
            added["contact"][field] = values
        added["compliance"] = constraints.compliance
        added["max_force"] = constraints.max_force
        added["force"] = 0.0
        added["applied_force"] = 0.0
        added["id"] = NO_ID

    def contacts(self) -> ContactConstraints:
        """Return a copy of the constraints' contacts."""
        return ContactConstraints(*(self.rows["contact"][field].copy() for field in _CONTACT_FIELDS))

    def drop_inactive(self, x: Any, max_gap: float) -> None:
        """Remove those that have no force, and a gap of `max_gap` mm or more in the pose x, a Warp array (V,)."""
        launch_on_cpu(_drop_inactive, 1, self.array, x, max_gap)
