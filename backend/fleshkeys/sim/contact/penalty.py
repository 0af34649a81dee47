"""Penalty contact and adhesion, as the compliant constraints that each source of contacts adds in a load step."""

from dataclasses import dataclass
from typing import Any, Protocol, no_type_check

import numpy as np

from fleshkeys.collision.proximity import MIN_PAIR_WEIGHT, PairBuffer
from fleshkeys.fem.constraint_buffer import (
    CompliantConstraints,
    ConstraintArray,
    ConstraintBuffer,
    Contact,
    append_constraint,
    signed_gap,
)
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.parameters import (
    ADHESION_STRETCH_MM,
    CLEARANCE_MM,
    HARD_COMPLIANCE_MM_PER_MN,
    PAIR_MARGIN_MM,
    PENALTY_KPA_PER_MM,
)


@dataclass(frozen=True, eq=False)
class LoadStep:
    """One increment on the way from the reference pose to the target pose. Poses are Warp arrays (V,)."""

    start: Any  # the previous step's solution
    target: Any  # this step's pose before contact
    predicted: Any  # the target plus the previous step's correction
    starts_at_reference: bool = False  # the pairs of the reference pose are precomputed
    has_adhesion: bool = True


class ContactSource(Protocol):
    """One kind of contact in one face, such as the lips' with the teeth."""

    vertices: np.ndarray  # all that its constraints may use
    id_count: int  # the most constraints that it adds. Each has an id of its own, which lasts from step to step.
    yield_factor: float  # scales the compliance of muscles to its constraints

    def record_constraints(self, step: LoadStep, first_id: int, constraints: ConstraintBuffer) -> list[wp.Launch]:
        """Return the launches that append the constraints of a load step, on this thread. Room for them is reserved."""


def stiff_constraints(contacts: ContactConstraints, max_force: np.ndarray | float) -> CompliantConstraints:
    """Return N contacts as constraints with next to no compliance. `max_force` is in mN, for each (N,) or for all."""
    count = len(contacts)
    return CompliantConstraints(contacts, np.full(count, HARD_COMPLIANCE_MM_PER_MN), np.full(count, max_force))


@wp.func
@no_type_check
def fade(value: float, ends: wp.vec2) -> float:
    """Return the smoothstep that is 0 at the first of the ends and 1 at the second. Either may be the larger."""
    t = wp.clamp((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)
    return t * t * (3.0 - 2.0 * t)


@wp.func
@no_type_check
def pair_contact(pairs: PairBuffer, row: int, clearance: float) -> Contact:
    """Return the contact that keeps a pair `clearance` mm apart."""
    return Contact(
        pairs.vertices[row], pairs.stencil_weights[row], pairs.normals[row], pairs.lower_bounds[row] + clearance
    )


@wp.func
@no_type_check
def append_penalty(constraints: ConstraintArray, id: int, contact: Contact, area: float, max_pressure: float):
    """Append a stiff spring for a contact of an `area` in mm². It saturates at `max_pressure` kPa."""
    append_constraint(constraints, id, contact, 1.0 / (PENALTY_KPA_PER_MM * area), max_pressure * area)


@wp.func
@no_type_check
def is_near_contact(contact: Contact, gap: float, weight: float, target: wp.array[wp.vec3]) -> bool:
    """Return whether a pair of this `gap` and `weight` nearly touches, either now or in the target pose."""
    return weight > MIN_PAIR_WEIGHT and wp.min(gap, signed_gap(contact, target)) < PAIR_MARGIN_MM


@wp.func
@no_type_check
def append_adhesion(constraints: ConstraintArray, id: int, contact: Contact, target_gap: float, max_force: float):
    """Append a spring that keeps a contact's gap from opening past its target, in mm. It saturates at `max_force`."""
    upper_bound = contact.lower_bound + wp.max(target_gap, 0.0) + CLEARANCE_MM
    opposite = Contact(contact.vertices, contact.weights, -contact.normal, -upper_bound)
    append_constraint(constraints, id, opposite, ADHESION_STRETCH_MM / max_force, max_force)
