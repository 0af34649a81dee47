"""Contact of a face with itself: lips, lids, teeth, gums and eyeballs.

Nothing is carried from one frame to the next. The side that each surface belongs on comes from one parted pose, so
a pose always gives the same result, and frames can be solved in any order.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fleshkeys.contact.broad import BroadCompliance, too_fine
from fleshkeys.contact.compliance import Compliance, Push
from fleshkeys.contact.contacts import Contacts
from fleshkeys.contact.creases import Creases
from fleshkeys.contact.crossings import Detector
from fleshkeys.contact.depth import sunken
from fleshkeys.contact.eyeballs import LidContact
from fleshkeys.contact.parting import parting
from fleshkeys.contact.surface import Surface
from fleshkeys.physics.runtime import on_device, wp
from fleshkeys.rig.topology import dots, grown, lengths, used

GAP_MM = 0.05  # of air between surfaces that touch
SEAL_MM = 0.2  # surfaces that crossed are drawn this close again,
SLIT_MM = 3.0  # unless they are now farther apart than this: then they slid past each other
SEAL_FORCE, CREASE_FORCE = 3.0, 1.0  # see `Entries`
GIVE_MM = 0.3  # of an overlap, what is left to the skin; the flesh takes the rest
# The most that teeth push flesh, and then skin. What the artist sank deeper is out of sight, and meant.
LIP_YIELD_MM, CHEEK_YIELD_MM, SQUEEZE_MM = 3.5, 2.0, 3.5
SLIDING = 0.25  # see `parting`
ROUNDS, HARD_ROUNDS, CREASE_ROUNDS, BROAD_ROUNDS = 30, 14, 4, 4
OPENS_MM = 1.0  # a crossing at rest that no shape opens by this much is the artist's
FARTHEST_MM = 10.0  # that the skin's own give may move a vertex
PRESSES = 3

Outside = Callable[[np.ndarray], Contacts]
"""The contacts that would take a pose (V, 3) out of whatever else touches it."""


class SelfContact:
    """`skin` and `hard` are triangles over the vertices `rest` (V, 3); `probes` (K, V, 3) are the rig's shapes.

    `opening` (V, 3) is the shape that opens the jaw, or zero. Skin in the mask `lips` (V,) is kept out of the hard
    triangles exactly. Skin in `cheeks` (V,) only leans on them through the flesh.
    """

    def __init__(
        self,
        rest: np.ndarray,
        skin: np.ndarray,
        hard: np.ndarray,
        probes: np.ndarray,
        opening: np.ndarray,
        lips: np.ndarray,
        cheeks: np.ndarray,
        lids: Sequence[LidContact] = (),
        device: str = "cpu",
    ) -> None:
        self._lids, self._device, self._threads = lids, device, threading.local()
        self._surface = surface = Surface(skin, hard, [rest, rest + opening], device)
        self.movable = surface.movable
        self._compliance = Compliance(rest, skin, self.movable, device)
        self._broad = None
        if too_fine(rest, self.movable, probes):
            self._broad = BroadCompliance(rest, skin, surface.neighbours, self.movable, device)
        self._creases = Creases(skin, device)

        crossed = self.crossings(rest, with_hard=False)
        surface.excuse(crossed[_opened_by(crossed, probes).max(axis=0, initial=0) < OPENS_MM])
        self.parted = self._parted_pose(rest, probes, opening)
        surface.excuse(self.crossings(self.parted, with_hard=False))
        crossed = np.concatenate([self.crossings(x) for x in (rest, self.parted)])
        rooted = used(crossed[self.with_hard(crossed)], len(rest)) & self.movable
        self._lips = lips & self.movable & ~grown(rooted, surface.neighbours)
        leaning = (lips | cheeks) & self.movable & ~grown(rooted, surface.neighbours)
        surface.root(rooted | ~lips)
        self._parted, self._cheeks = on_device(self.parted, wp.vec3, device), on_device(leaning & ~lips, int, device)
        self._meeting_teeth = {
            name: on_device(mask, wp.bool, device)
            for name, mask in {"none": lips & False, "lips": self._lips, "all": leaning}.items()
        }

    def crossings(self, x: np.ndarray, with_hard: bool = True) -> np.ndarray:
        """The crossings (N, 5) of a pose that are not the artist's own: an edge's ends, then a triangle's corners."""
        return self._detector.find(x, with_hard)

    def with_hard(self, crossings: np.ndarray) -> np.ndarray:
        """The mask (N,) of the crossings that teeth or gums take part in."""
        return ~self.movable[crossings[:, :2]].any(axis=1) | ~self.movable[crossings[:, 2:]].any(axis=1)

    def deep(self, x: np.ndarray) -> Contacts:
        """Contacts for the flesh, wherever the pose x (V, 3) sinks in by more than the skin alone can give."""
        self._begin(x)
        self._sunken(self._push, x, "all", self._cheeks)
        contacts = self._push.ledger.take()
        depths = contacts.depths(x)
        most = np.where(self._lips[contacts.vertices[:, 0]], LIP_YIELD_MM, CHEEK_YIELD_MM)
        contacts.floors[:] -= GIVE_MM + np.maximum(depths - most, 0) * self.with_hard(contacts.vertices)
        return contacts[depths > GIVE_MM]

    def overlaps(self, x: np.ndarray) -> Contacts:
        """As `deep`, for the skin against itself and the lips against the teeth, with those that barely touch."""
        self._begin(x)
        sunken(self._detector, self._push.ledger, self._parted, self._meeting_teeth["lips"], 0.0)
        contacts = self._push.ledger.take()
        contacts.floors[:] = -np.maximum(contacts.depths(x) - LIP_YIELD_MM, 0) * self.with_hard(contacts.vertices)
        return contacts

    def seal(self, x: np.ndarray) -> Contacts:
        """Contacts that keep the skin together where it crosses in the pose x (V, 3)."""
        parting(self._detector, self._begin(x).ledger, self._parted, SLIDING, 0, 0)
        met = self._push.ledger.take()
        met = met[~self.with_hard(met.vertices)]
        return Contacts(met.vertices, met.weights, -met.normals, met.floors - SEAL_MM)

    def undoing(self, x: np.ndarray, gap: float) -> Contacts:
        """Contacts that would leave `gap` mm of air wherever the skin crosses itself in the pose x (V, 3)."""
        self._detector.find(x, with_hard=False, everywhere=False)
        self._push.ledger.clear()
        parting(self._detector, self._push.ledger, self._parted, SLIDING, gap)
        return self._push.ledger.take()

    def parted_roughly(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One round of `clear`, for the skin alone."""
        push = self._begin(x, with_hard=False)
        self._sunken(push, x, "none")
        if not push.solve() or not push.farthest() < FARTHEST_MM:
            return x, self._detector.crossings()
        self._detector.search(with_hard=False)
        return push.pose(), self._detector.crossings()

    def pressed(self, x: np.ndarray, outside: Outside) -> np.ndarray:
        """The pose x (V, 3) with the skin pushed out of something else, roughly and with no regard for itself."""
        self._push.start(x)
        _press(self._push, outside)
        return self._push.pose()

    def clear(
        self, x: np.ndarray, pose: np.ndarray, seal: Contacts, outside: Outside | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pose x (V, 3) with the skin pushed out of its crossings, and any crossings (N, 5) that would not go.

        The `seal`, and the folds as the artist made them in `pose`, are kept with a bounded force: they never win
        against a contact. Where teeth leave the lips no room, the skin is cleared of itself alone.
        """
        seal, made = seal[seal.depths(x) < SLIT_MM], on_device(pose, wp.vec3, self._device)
        cleared, left = self._clear(x, made, seal, outside, with_hard=True)
        if len(left) or lengths(cleared - x).max() > SQUEEZE_MM:
            alone, left_alone = self._clear(x, made, seal, outside, with_hard=False)
            strained = lengths(cleared - alone).max() > SQUEEZE_MM
            if strained or np.count_nonzero(~self.with_hard(left)) > len(left_alone):
                return alone, self.crossings(alone)
        return cleared, left

    def _clear(
        self, x: np.ndarray, pose: Any, seal: Contacts, outside: Outside | None, with_hard: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find crossings, add a contact for each, solve for all, and again. Returns the round that left fewest.

        The pose and its contacts stay on the device throughout.
        """
        push, detector, broad_rounds = self._begin(x, with_hard), self._detector, 0
        if self._broad:
            push, broad_rounds = self._broad_push, BROAD_ROUNDS
            push.start()
        crowd = np.bincount(seal.vertices.ravel(), np.abs(seal.weights).ravel(), len(x))
        force = SEAL_FORCE / (4 if self._broad else 1)  # the vertices of a cluster pull together
        push.ledger.add(seal, force / np.maximum(dots(np.abs(seal.weights), crowd[seal.vertices]), 1))
        self._sunken(push, x, "lips" if with_hard else "none")
        best, left, fewest, sunk = wp.clone(push.x), detector.crossings(), np.inf, Contacts.blank(0)
        for turn in range(ROUNDS):
            if turn >= HARD_ROUNDS and detector.count > detector.in_skin:
                break
            if turn == broad_rounds > 0:
                push = self._push
                push.start()
            if 0 <= turn - broad_rounds < CREASE_ROUNDS:
                self._creases.open(push.ledger, pose, push.x, 2 * GAP_MM, CREASE_FORCE)
            # Later rounds slide less and ask for more air: slower to move, but sure to get there.
            parting(detector, push.ledger, self._parted, min(SLIDING + 0.04 * turn, 0.9), GAP_MM * (1 + turn / 8))
            push.ledger.add(sunk)
            if not push.solve() | _press(push, outside) or not push.farthest() < FARTHEST_MM:
                break
            detector.search(with_hard)
            sunk = outside(push.pose()) if outside else sunk
            if (count := detector.count + len(sunk) + 100 * detector.in_skin) <= fewest:
                wp.copy(best, push.x)
                left, fewest = detector.crossings(), count
        return best.numpy(), left

    def _begin(self, x: np.ndarray, with_hard: bool = True) -> Push:
        """Put the pose on the device, with its crossings and no contacts."""
        self._push.start(x)
        self._detector.search(with_hard)
        return self._push

    def _sunken(self, push: Push, x: np.ndarray, meeting_teeth: str, seeds: Any = None) -> None:
        ledger = push.ledger
        sunken(self._detector, ledger, self._parted, self._meeting_teeth[meeting_teeth], GAP_MM, seeds)
        ledger.add(sum((lid.contacts(x) for lid in self._lids), Contacts.blank(0)))

    @property
    def _detector(self) -> Detector:
        if not hasattr(self._threads, "detector"):
            self._threads.detector = Detector(self._surface)
        return self._threads.detector

    @property
    def _push(self) -> Push:
        if not hasattr(self._threads, "push"):
            self._threads.push = Push(self._compliance, self._detector.x)
        return self._threads.push

    @property
    def _broad_push(self) -> Push:
        if self._broad and not hasattr(self._threads, "broad_push"):
            self._threads.broad_push = Push(self._broad, self._detector.x)
        return self._threads.broad_push

    def _parted_pose(self, rest: np.ndarray, probes: np.ndarray, opening: np.ndarray) -> np.ndarray:
        """The jaw a little open; then whichever shapes undo the crossings that are left; then plain untangling."""

        def count(x: np.ndarray) -> int:
            return len(self.crossings(x, with_hard=False))

        pose = rest + 0.25 * opening
        if count(pose):
            pose = min([pose, *(rest + weight * opening for weight in (0.5, 0.1, 0.0))], key=count)
        for _ in range(4):
            left = self.crossings(pose, with_hard=False)
            if not len(left):
                break
            helpful = probes[np.argsort(-_opened_by(left, probes).sum(axis=1))[:4]]
            pose = min([pose, *(pose + w * probe for probe in helpful for w in (0.25, -0.25, 0.5))], key=count)
        push = self._begin(pose, with_hard=False)
        for _ in range(ROUNDS // 3):
            if not self._detector.count:
                return push.pose()
            parting(self._detector, push.ledger, push.x, 0.0, 2 * GAP_MM)
            push.solve()
            self._detector.search(with_hard=False)
        return min([pose.astype(np.float32), push.pose()], key=count)


def _press(push: Push, outside: Outside | None) -> bool:
    """Push the skin out of whatever else touches it, a few times over. False if nothing does."""
    if outside is None:
        return False
    for turn in range(PRESSES):
        push.ledger.add(outside(push.pose()))
        if not push.solve():
            return turn > 0
    return True


def _opened_by(crossings: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """How far (K, N) each probe moves the edge of each crossing against its triangle."""
    motion = probes[:, crossings]
    return lengths(motion[:, :, :2].mean(axis=2) - motion[:, :, 2:].mean(axis=2))
