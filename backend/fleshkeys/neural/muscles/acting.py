"""Trained muscles on one lattice: from a code to the flesh's equilibrium, and back from places to a code."""

import numpy as np

from fleshkeys.neural.muscles.decoders import Decoder, Weights, bone_motions
from fleshkeys.neural.muscles.musculature import Musculature
from fleshkeys.physics.adjoint import AT_REST

TOLERANCE_MM = 0.01
NOISE_MM, ROUNDS = 0.3, 3  # of a fit
MOST_PLACES = 3000


class Acting:
    """`usual` (Z, V, 3) is what each number of the code does to the subject, to first order.

    `paralysed` (V,) is the share of their action that the muscles under each vertex have lost.
    """

    def __init__(
        self,
        build: Musculature,
        decoder: Decoder,
        muscles: Weights,
        bones: Weights,
        usual: np.ndarray,
        paralysed: np.ndarray | None = None,
    ) -> None:
        self.build, self._decoder, self._muscles, self._bones, self._usual = build, decoder, muscles, bones, usual
        self._laid = decoder.laid_on(muscles, build.sites, build.size, np)
        self._recent: dict[tuple[bytes, bytes | None], np.ndarray] = {}  # a fit's last rounds
        self._lost = None if paralysed is None or not paralysed.any() else build.lattice.from_skin(paralysed)

    def drive(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actuation (C, 3, 7), and the shifts (P, 3) of the ligaments."""
        codes = np.asarray(code, np.float32)[None]
        actuation = self._decoder.actuation(self._muscles, self._laid, codes, np)[0][0]
        shifts = self.build.shifts(bone_motions(self._bones, codes, np)[0], np)
        return actuation if self._lost is None else _weakened(actuation, self._lost), shifts

    def skin(self, code: np.ndarray, gravity: np.ndarray | None = None) -> np.ndarray:
        """The motion (V, 3) that the simulator alone gives. `gravity` (3,) is in mm/s²."""
        forces = None if gravity is None else np.outer(self.build.mass, gravity)
        return self.build.surface @ self.build.body.settle(*self.drive(code), TOLERANCE_MM, forces)

    def motion(self, code: np.ndarray, gravity: np.ndarray | None = None) -> np.ndarray:
        """The same, with what is no flesh: teeth and eyes as the examples move them, and lashes riding on the lids."""
        code = np.asarray(code, np.float32)
        if (key := (code.tobytes(), None if gravity is None else gravity.tobytes())) not in self._recent:
            linear = np.tensordot(code, self._usual, 1)
            self._recent = dict([*self._recent.items()][-ROUNDS:])
            self._recent[key] = linear + self.build.subject.riders @ (self.skin(code, gravity) - linear)
        return self._recent[key]

    def fit(self, vertices: np.ndarray, wanted: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The likeliest code, near `start`, that moves the `vertices` (M,) by `wanted` (M, 3).

        Each round simulates, and takes a Gauss-Newton step along the examples' principal motions. What no likely code
        reaches is not reached, so the face stays a face however far a vertex is dragged.
        """
        vertices, wanted = (each[:: len(each) // MOST_PLACES + 1] for each in (vertices, wanted))
        slopes = self._usual[:, vertices].reshape(len(start), -1).astype(float)
        strengths, ways = np.linalg.eigh(slopes @ slopes.T)

        def step(miss: np.ndarray, noise: float, farthest: float) -> np.ndarray:
            steps = ways.T @ (slopes @ miss) / (strengths.clip(0) + noise * 1.3 ** np.arange(100)[:, None])
            return ways @ steps[np.argmax(np.r_[np.linalg.norm(steps[:-1], axis=1) <= farthest, True])]

        code = start + step(wanted.ravel() - start @ slopes, NOISE_MM**2, 4 + 2 * min(slopes.shape) ** 0.5)
        best, least = code, np.inf
        for _ in range(ROUNDS):
            miss = (wanted - self.motion(code)[vertices]).ravel()
            if not miss @ miss < least:
                break
            best, least = code, miss @ miss
            code = code + step(miss, NOISE_MM**2 + least / 10, 1.0)
        return best


def _weakened(actuation: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Each cell's shape goes back toward rest by the share `lost` (C,). It keeps its turn, which is no action."""
    u, _, vt = np.linalg.svd(actuation[..., :3] + AT_REST[:, :3])
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[:, None]
    return (actuation + lost[:, None, None] * (u @ vt @ AT_REST - AT_REST - actuation)).astype(np.float32)
