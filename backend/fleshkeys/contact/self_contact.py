"""Contact of a face with itself: lips, lids, teeth, gums and eyeballs.

Nothing is carried from one frame to the next. The side that each surface belongs on comes from one parted pose, so
a pose always gives the same result, and frames can be solved in any order.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from fleshkeys.contact.compliance import Compliance, Push
from fleshkeys.contact.contacts import Contacts
from fleshkeys.contact.creases import Creases
from fleshkeys.contact.crossings import Detector
from fleshkeys.contact.depth import sunken
from fleshkeys.contact.eyeballs import LidContact
from fleshkeys.contact.parting import parting
from fleshkeys.contact.surface import Surface
from fleshkeys.rig.topology import dots, grown, lengths, used

GAP_MM = 0.05  # of air between surfaces that touch
SEAL_MM = 0.2  # surfaces that crossed are drawn this close again,
SLIT_MM = 3.0  # unless they are now farther apart than this: then they slid past each other
SEAL_FORCE, CREASE_FORCE = 3.0, 1.0  # see `Push.add`
GIVE_MM = 0.3  # of an overlap, what is left to the skin; the flesh takes the rest
# The most that teeth push flesh, and then skin. What the artist sank deeper is out of sight, and meant.
LIP_YIELD_MM, CHEEK_YIELD_MM, SQUEEZE_MM = 3.5, 2.0, 3.5
SLIDING = 0.25  # see `parting`
ROUNDS, HARD_ROUNDS, CREASE_ROUNDS = 30, 14, 4
OPENS_MM = 1.0  # a crossing at rest that no shape opens by this much is the artist's
FARTHEST_MM = 10.0  # that the skin's own give may move a vertex
PRESSES = 3

Outside = Callable[[np.ndarray], Contacts]
"""The contacts that would take a pose (V, 3) out of whatever else touches it."""


def _untouched(x: np.ndarray) -> Contacts:
    return Contacts.blank(0)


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
    ) -> None:
        self._rest, self._lids, self._threads = rest, lids, threading.local()
        self.movable = used(skin, len(rest)) & ~used(hard, len(rest))
        self._compliance = Compliance(rest, skin, self.movable)
        self._creases = Creases(skin)
        self._surface = Surface(skin, hard, [rest, rest + opening])
        self._excused = np.zeros(len(rest), bool)

        crossed = self._detector.find(rest, with_hard=False)
        self._excuse(crossed[_opened_by(crossed, probes).max(axis=0, initial=0) < OPENS_MM])
        self.parted = self._parted_pose(probes, opening)
        self._excuse(self.crossings(self.parted, with_hard=False))
        crossed = np.concatenate([self.crossings(x) for x in (rest, self.parted)])
        rooted = used(crossed[self.with_hard(crossed)], len(rest)) & self.movable
        free = self.movable & ~grown(rooted, self._surface.neighbours)
        self._lips, self._leaning = free & lips, free & (lips | cheeks)
        self._surface.root(rooted | ~lips)

    def crossings(self, x: np.ndarray, with_hard: bool = True, since: np.ndarray | None = None) -> np.ndarray:
        """The crossings (N, 5) of a pose that are not the artist's own. See `Detector.find`."""
        found = self._detector.find(x, with_hard, since)
        return found[~self._excused[found].any(axis=1) & self.movable[found].any(axis=1)]

    def with_hard(self, crossings: np.ndarray) -> np.ndarray:
        """The mask (N,) of the crossings that teeth or gums take part in."""
        return ~self.movable[crossings[:, :2]].any(axis=1) | ~self.movable[crossings[:, 2:]].any(axis=1)

    def deep(self, x: np.ndarray, crossings: np.ndarray | None = None) -> Contacts:
        """Contacts for the flesh, wherever the pose x (V, 3) sinks in by more than the skin alone can give.

        Pass the `crossings` of x if they are the last that this thread searched for.
        """
        crossings = self.crossings(x) if crossings is None else crossings
        seeds = np.r_[crossings.ravel(), np.flatnonzero(self._leaning & ~self._lips)]
        contacts = self._sunken(x, seeds, self._leaning)
        depths = contacts.depths(x)
        most = np.where(self._lips[contacts.vertices[:, 0]], LIP_YIELD_MM, CHEEK_YIELD_MM)
        contacts.floors[:] -= GIVE_MM + np.maximum(depths - most, 0) * self.with_hard(contacts.vertices)
        return contacts[depths > GIVE_MM]

    def overlaps(self, x: np.ndarray) -> Contacts:
        """As `deep`, for the skin against itself and the lips against the teeth, with those that barely touch."""
        contacts = sunken(self._detector, self.crossings(x).ravel(), self.parted, self.movable, self._lips)
        contacts.floors[:] = -np.maximum(contacts.depths(x) - LIP_YIELD_MM, 0) * self.with_hard(contacts.vertices)
        return contacts

    def _sunken(self, x: np.ndarray, seeds: np.ndarray, meets_hard: np.ndarray) -> Contacts:
        contacts = sunken(self._detector, seeds, self.parted, self.movable, meets_hard)
        contacts.floors[:] = GAP_MM
        for lid in self._lids:
            contacts += lid.contacts(x)
        return contacts

    def seal(self, crossings: np.ndarray) -> Contacts:
        """Contacts that keep the skin together where it crosses in the pose that this thread last searched."""
        met = parting(self._detector, crossings[~self.with_hard(crossings)], self.parted, self.movable, SLIDING, 0, 0)
        return Contacts(met.vertices, met.weights, -met.normals, met.floors - SEAL_MM)

    def parted_roughly(self, x: np.ndarray, crossings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One round of `clear` for the skin's `crossings` in x, which are the last that this thread searched for."""
        push = self._compliance.start(x)
        push.add(self._sunken(x, crossings.ravel(), np.zeros_like(self.movable)))
        if not push.solve() or not np.abs(push.x - x).max() < FARTHEST_MM:
            return x, crossings
        return push.x, self.crossings(push.x, False, crossings)

    def pressed(self, x: np.ndarray, outside: Outside) -> np.ndarray:
        """The pose x (V, 3) with the skin pushed out of something else, roughly and with no regard for itself."""
        push = self._compliance.start(x)
        _press(push, outside)
        return push.x

    def clear(
        self, x: np.ndarray, pose: np.ndarray, seal: Contacts, outside: Outside = _untouched
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pose x (V, 3) with the skin pushed out of its crossings, and any crossings (N, 5) that would not go.

        The `seal`, and the folds as the artist made them in `pose`, are kept with a bounded force: they never win
        against a contact. Where teeth leave the lips no room, the skin is cleared of itself alone.
        """
        seal = seal[seal.depths(x) < SLIT_MM]
        cleared, left = self._clear(x, pose, seal, outside, with_hard=True)
        if len(left) or lengths(cleared - x).max() > SQUEEZE_MM:
            alone, left_alone = self._clear(x, pose, seal, outside, with_hard=False)
            strained = lengths(cleared - alone).max() > SQUEEZE_MM
            if strained or np.count_nonzero(~self.with_hard(left)) > len(left_alone):
                return alone, self.crossings(alone)
        return cleared, left

    def _clear(
        self, x: np.ndarray, pose: np.ndarray, seal: Contacts, outside: Outside, with_hard: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find crossings, add a contact for each, solve for all, and again. Returns the round that left fewest."""
        push = self._compliance.start(x)
        crowd = np.bincount(seal.vertices.ravel(), np.abs(seal.weights).ravel(), len(x))
        push.add(seal, SEAL_FORCE / np.maximum(dots(np.abs(seal.weights), crowd[seal.vertices]), 1))
        found = self.crossings(x, with_hard)
        push.add(self._sunken(x, found.ravel(), self._lips & with_hard))
        best, left, fewest, sunk = x, found, np.inf, Contacts.blank(0)
        for turn in range(HARD_ROUNDS if with_hard else ROUNDS):
            if turn < CREASE_ROUNDS:
                push.add(self._creases.contacts(pose, push.x, lengths(push.x - pose) > 2 * GAP_MM), CREASE_FORCE)
            # Later rounds slide less and ask for more air: slower to move, but sure to get there.
            agreement, gap = min(SLIDING + 0.04 * turn, 0.9), GAP_MM * (1 + turn / 8)
            push.add(parting(self._detector, found, self.parted, self.movable, agreement, gap))
            push.add(sunk)
            if not push.solve() | _press(push, outside) or not np.abs(push.x - x).max() < FARTHEST_MM:
                break
            found, sunk = self.crossings(push.x, with_hard, found), outside(push.x)
            if (count := len(found) + len(sunk) + 100 * np.count_nonzero(~self.with_hard(found))) <= fewest:
                best, left, fewest = push.x.copy(), found, count
        return best, left

    @property
    def _detector(self) -> Detector:
        if not hasattr(self._threads, "detector"):
            self._threads.detector = Detector(self._surface, self._rest)
        return self._threads.detector

    def _excuse(self, crossings: np.ndarray) -> None:
        self._excused |= used(crossings, len(self._rest))

    def _parted_pose(self, probes: np.ndarray, opening: np.ndarray) -> np.ndarray:
        """The jaw a little open; then whichever shapes undo the crossings that are left; then plain untangling."""

        def count(x: np.ndarray) -> int:
            return len(self.crossings(x, with_hard=False))

        pose = self._rest + 0.25 * opening
        if count(pose):
            pose = min([pose, *(self._rest + weight * opening for weight in (0.5, 0.1, 0.0))], key=count)
        for _ in range(4):
            left = self.crossings(pose, with_hard=False)
            if not len(left):
                break
            helpful = probes[np.argsort(-_opened_by(left, probes).sum(axis=1))[:4]]
            pose = min([pose, *(pose + w * probe for probe in helpful for w in (0.25, -0.25, 0.5))], key=count)
        push = self._compliance.start(pose)
        for _ in range(ROUNDS // 3):
            if not len(left := self.crossings(push.x, with_hard=False)):
                return push.x
            push.add(parting(self._detector, left, push.x, self.movable, 0.0, 2 * GAP_MM))
            push.solve()
        return min([pose.astype(np.float32), push.x], key=count)


def _press(push: Push, outside: Outside) -> bool:
    """Push the skin out of whatever else touches it, a few times over. False if nothing does."""
    for turn in range(PRESSES):
        push.add(outside(push.x))
        if not push.solve():
            return turn > 0
    return True


def _opened_by(crossings: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """How far (K, N) each probe moves the edge of each crossing against its triangle."""
    motion = probes[:, crossings]
    return lengths(motion[:, :, :2].mean(axis=2) - motion[:, :, 2:].mean(axis=2))
