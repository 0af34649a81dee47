"""Contact of a face with itself: lips, lids, teeth, gums and eyeballs.

Nothing is carried from one frame to the next. The side that each surface belongs on comes from one parted pose, so
a pose always gives the same result, and frames can be solved in any order.
"""

import threading
from collections.abc import Sequence

import numpy as np

from fleshkeys.contact.compliance import Compliance
from fleshkeys.contact.contacts import Contacts
from fleshkeys.contact.crossings import Detector
from fleshkeys.contact.depth import sunken
from fleshkeys.contact.eyeballs import LidContact
from fleshkeys.contact.parting import parting
from fleshkeys.contact.surface import Surface
from fleshkeys.rig.topology import grown, lengths, used

GAP_MM = 0.05  # of air between surfaces that touch
ROUNDS = 30
HARD_ROUNDS = 8  # after these the skin is cleared of itself alone: teeth may leave it no room
OPENS_MM = 1.0  # a crossing at rest that no shape opens by this much is the artist's
FARTHEST_MM = 12.0  # that the skin's own give may move a vertex


class SelfContact:
    """`skin` and `hard` are triangles over the vertices `rest` (V, 3); `probes` (K, V, 3) are the rig's shapes.

    `opening` (V, 3) is the shape that opens the jaw, or zero.
    """

    def __init__(
        self,
        rest: np.ndarray,
        skin: np.ndarray,
        hard: np.ndarray,
        probes: np.ndarray,
        opening: np.ndarray,
        lids: Sequence[LidContact] = (),
    ) -> None:
        self._rest, self._lids, self._threads = rest, lids, threading.local()
        self.movable = used(skin, len(rest)) & ~used(hard, len(rest))
        self._compliance = Compliance(rest, skin, self.movable)
        self._surface = Surface(skin, hard, [rest, rest + opening])
        self._excused = np.zeros(len(rest), bool)
        self._meets_hard = self.movable.copy()

        crossed = self._detector.find(rest, with_hard=False)
        self._excuse(crossed[_opened_by(crossed, probes).max(axis=0, initial=0) < OPENS_MM])
        self.parted = self._parted_pose(probes, opening)
        self._excuse(self.crossings(self.parted, with_hard=False))
        crossed = np.concatenate([self.crossings(x) for x in (rest, self.parted)])
        rooted = used(crossed[self.with_hard(crossed)], len(rest)) & self.movable
        self._meets_hard &= ~grown(rooted, self._surface.neighbours)
        self._surface.root(rooted)

    def crossings(self, x: np.ndarray, with_hard: bool = True, since: np.ndarray | None = None) -> np.ndarray:
        """The crossings (N, 5) of a pose that are not the artist's own. See `Detector.find`."""
        found = self._detector.find(x, with_hard, since)
        return found[~self._excused[found].any(axis=1) & self.movable[found].any(axis=1)]

    def with_hard(self, crossings: np.ndarray) -> np.ndarray:
        """The mask (N,) of the crossings that teeth or gums take part in."""
        return ~self.movable[crossings[:, :2]].any(axis=1) | ~self.movable[crossings[:, 2:]].any(axis=1)

    def deep(self, x: np.ndarray, crossings: np.ndarray) -> Contacts:
        """Contacts for all the skin that has sunk in. `crossings` must be the last that this thread found, in x."""
        contacts = sunken(self._detector, crossings.ravel(), self.parted, self.movable, self._meets_hard)
        contacts.floors[:] = GAP_MM
        for lid in self._lids:
            contacts += lid.contacts(x)
        return contacts

    def clear(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pose x (V, 3) with the skin pushed out of its crossings, and any crossings (N, 5) that would not go."""
        found = self.crossings(x)
        push = self._compliance.start(x)
        best, fewest = push.x.copy(), len(found) + np.count_nonzero(~self.with_hard(found)) * 100 + 1
        for turn in range(ROUNDS):
            contacts = self.deep(push.x, found) if turn == 0 else Contacts.blank(0)
            # Later rounds slide less and ask for more air: slower to move, but sure to get there.
            contacts += parting(
                self._detector, found, self.parted, min(0.15 + 0.04 * turn, 0.9), GAP_MM * (1 + turn / 8)
            )
            push.meet(contacts)
            if not np.abs(push.x - x).max() < FARTHEST_MM:
                break
            found = self.crossings(push.x, turn < HARD_ROUNDS, found) if len(contacts) else found
            if not len(found):
                return push.x, found if turn < HARD_ROUNDS else self.crossings(push.x)
            if (score := len(found) + np.count_nonzero(~self.with_hard(found)) * 100) < fewest:
                best, fewest = push.x.copy(), score
        return best, self.crossings(best)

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
            push.meet(parting(self._detector, left, push.x, 0.0, 2 * GAP_MM))
        return min([pose.astype(np.float32), push.x], key=count)


def _opened_by(crossings: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """How far (K, N) each probe moves the edge of each crossing against its triangle."""
    motion = probes[:, crossings]
    return lengths(motion[:, :, :2].mean(axis=2) - motion[:, :, 2:].mean(axis=2))
