"""Released flesh wobbles: the skin lags behind a touch's quasistatic displacement q, as a damped oscillator.

The lag d obeys d̈ + 2 ζ ω ḋ + ω² d = -q̈. Between frames q is linear in time, so each frame is a kick and then a free
swing, which is integrated exactly. Skin that the collider still holds does not lag.
"""

import cmath
import math

import numpy as np

from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.sim.touch.parameters import WOBBLE_END_MM, WOBBLE_FADE_MM, WOBBLE_HZ


class Wobble:
    """The oscillation of the vertices. The arguments are the settings, of which `damping` is ζ."""

    def __init__(self, stiffness: float, inertia: float, damping: float) -> None:
        self._frequency = 2 * math.pi * WOBBLE_HZ * math.sqrt(stiffness / inertia)  # ω, rad/s
        self._damping = damping
        self.reset()

    def reset(self) -> None:
        self._displacements: np.ndarray | None = None  # (V, 3) q in the last frame
        self._speeds: np.ndarray | float = 0.0  # q̇ up to it
        self._lags: np.ndarray | float = 0.0
        self._lag_speeds: np.ndarray | float = 0.0

    def advance(self, elapsed: float, skin: np.ndarray, displacements: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return the lag (V, 3) after some seconds, in which q has become `displacements` (V, 3) of the `skin` (V, 3).

        `held` (N, 3) are the points at which the collider holds it.
        """
        last, self._displacements = self._displacements, displacements
        if last is None or not elapsed:
            return self._lags + np.zeros_like(displacements)
        speeds = (displacements - last) / elapsed
        lag_speeds = self._lag_speeds + self._speeds - speeds
        cosine, sine = self._swing(elapsed)
        decay = self._damping * self._frequency
        lags = (cosine + decay * sine) * self._lags + sine * lag_speeds
        lag_speeds = (cosine - decay * sine) * lag_speeds - self._frequency**2 * sine * self._lags

        freedom = np.zeros((len(skin), 1), np.float32)
        amplitudes = (np.abs(lags) + np.abs(lag_speeds) / self._frequency).max(axis=1)
        moving = np.flatnonzero(amplitudes > WOBBLE_END_MM)
        freedom[moving] = 1
        if len(held):
            points = skin[moving] + displacements[moving]
            distances = cKDTree(held).query(points, distance_upper_bound=WOBBLE_FADE_MM[1])[0]
            freedom[moving, 0] = smoothstep(distances, *WOBBLE_FADE_MM)
        self._speeds = speeds
        self._lags = freedom * lags
        self._lag_speeds = freedom * lag_speeds
        return freedom * lags

    def _swing(self, elapsed: float) -> tuple[float, float]:
        """Return exp(-ζ ω t) times cos(ω' t), and times sin(ω' t) / ω', for the damped frequency ω'."""
        damped = self._frequency * math.sqrt(max(1 - self._damping**2, 1e-9))
        phasor = cmath.exp(complex(-self._damping * self._frequency, damped) * elapsed)
        return phasor.real, phasor.imag / damped
