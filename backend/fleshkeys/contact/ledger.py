"""Contacts on the device, for kernels to add to."""

from typing import no_type_check

import numpy as np

from fleshkeys.contact.contacts import Contacts, vec5, vec5i
from fleshkeys.physics.runtime import on_device, wp

MOST_CONTACTS = 200_000  # more are dropped: a pose that needs them is beyond help


@wp.struct
class Entries:
    """The rows of `Contacts`, and the most force that each may use. A force of 1 moves a lone vertex by 1 mm."""

    count: wp.array[int]
    vertices: wp.array[vec5i]
    weights: wp.array[vec5]
    normals: wp.array[wp.vec3]
    floors: wp.array[float]
    strongest: wp.array[float]


@wp.func
@no_type_check
def enter(entries: Entries, vertices: vec5i, weights: vec5, normal: wp.vec3, floor: float, strongest: float):
    slot = wp.atomic_add(entries.count, 0, 1)
    if slot < MOST_CONTACTS:
        entries.vertices[slot] = vertices
        entries.weights[slot] = weights
        entries.normals[slot] = normal
        entries.floors[slot] = floor
        entries.strongest[slot] = strongest


@wp.kernel
@no_type_check
def _enter_all(
    entries: Entries,
    vertices: wp.array[vec5i],
    weights: wp.array[vec5],
    normals: wp.array[wp.vec3],
    floors: wp.array[float],
    strongest: wp.array[float],
) -> None:
    c = wp.tid()
    enter(entries, vertices[c], weights[c], normals[c], floors[c], strongest[c])


class Ledger:
    def __init__(self, device: str = "cpu") -> None:
        self.device, self.entries = device, Entries()
        self._types = {"vertices": vec5i, "weights": vec5, "normals": wp.vec3, "floors": float, "strongest": float}
        for name, dtype in self._types.items():
            setattr(self.entries, name, wp.empty(MOST_CONTACTS, dtype=dtype, device=device))
        self.entries.count = wp.zeros(1, dtype=int, device=device)

    def __len__(self) -> int:
        return min(int(self.entries.count.numpy()[0]), MOST_CONTACTS)

    def clear(self) -> None:
        self.entries.count.zero_()

    def add(self, contacts: Contacts, strongest: np.ndarray | float = np.inf) -> None:
        if len(contacts):
            given = *contacts.arrays(), np.full(len(contacts), strongest)
            arrays = [on_device(a, dtype, self.device) for a, dtype in zip(given, self._types.values(), strict=True)]
            wp.launch(_enter_all, len(contacts), [self.entries, *arrays], device=self.device)

    def take(self) -> Contacts:
        """Move the contacts to the host."""
        count = len(self)
        self.clear()
        if not count:
            return Contacts.blank(0)
        return Contacts(*(getattr(self.entries, name)[:count].numpy().copy() for name in list(self._types)[:4]))
