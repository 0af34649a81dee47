"""Lids ride on the eyeball. A lid may lie as deep in it as the artist put it at rest, and no deeper."""

import numpy as np
from scipy import ndimage

from fleshkeys.contact.contacts import Contacts
from fleshkeys.rig.topology import lengths, unit

MAP_SIZE = 41
LID_MM = 0.3  # the air between eyeball and lid, where the lid had that much at rest
LEEWAY_MM = 0.3  # for a lid that is sunk at rest: a coarse eyeball's facets come and go under it as it turns


def map_directions() -> np.ndarray:
    """Unit vectors (MAP_SIZE², 3) over the front of the eye, which faces -Y, by inverse stereographic projection."""
    u, v = np.meshgrid(*[np.linspace(-1.5, 1.5, MAP_SIZE)] * 2, indexing="ij")
    square = u * u + v * v
    return (np.stack([2 * u, square - 1, 2 * v], axis=-1) / (square + 1)[..., None]).reshape(-1, 3)


class LidContact:
    """Contact of the `outer` skin (V,) with one eyeball: the vertices `ball` around `centre`.

    `radii` are the distances from the centre to the eyeball's outermost surface along `map_directions`.
    """

    def __init__(self, rest: np.ndarray, outer: np.ndarray, ball: np.ndarray, centre: np.ndarray, radii: np.ndarray):
        self._ball = ball[:: 1 + len(ball) // 200]
        self._radii = ndimage.uniform_filter(radii.reshape(MAP_SIZE, MAP_SIZE), 3)
        # Linear shapes turn an eye by an affine map, shrinking it a little on the way.
        self._affine = np.linalg.pinv(np.c_[rest[self._ball] - centre, np.ones(len(self._ball))])
        self._lid = np.flatnonzero(outer & (lengths(rest - centre) < radii.max() + 10))
        self._least = np.minimum(self._clearance(rest)[0] - LEEWAY_MM, LID_MM)

    def contacts(self, x: np.ndarray) -> Contacts:
        """A contact for each lid vertex that is too deep in the pose x (V, 3)."""
        clearance, outward = self._clearance(x)
        near = clearance < self._least
        return Contacts.pushing(x, self._lid[near], outward[near], (self._least - clearance)[near])

    def _clearance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height of each lid vertex over the eyeball, and the way out."""
        motion = self._affine @ x[self._ball]
        arms = x[self._lid] - motion[3]
        at_rest = arms @ np.linalg.pinv(motion[:3])
        toward = unit(at_rest)
        places = (toward[:, [0, 2]] / np.maximum(1 - toward[:, 1:2], 0.1) + 1.5) * (MAP_SIZE - 1) / 3
        radius = ndimage.map_coordinates(self._radii, places.T, order=1, mode="nearest")
        return lengths(arms) * (1 - radius / np.maximum(lengths(at_rest), 1e-6)), unit(arms)
