"""Taking a tracker's noise out, and no more than that: clean landmarks stay as they are.

Each landmark gets Whittaker's smoother, as strong as Stein's unbiased estimate of the error says is best.
"""

import numpy as np
from scipy import fft, linalg

STRENGTHS = np.logspace(-3, 3, 19)
GUESSED, LOST = 0.2, 1e-6  # the weights of a landmark that was inferred from the others, and of a frame with no face
_TO_DEVIATION = 1.4826  # from the median size of Gaussian numbers


def noise_of(misfits: np.ndarray) -> float:
    """The deviation along one axis, from how the misfits (F, L, D) of fitted frames jitter. They are NaN if unseen."""
    jitter = np.abs(np.diff(misfits, 2, axis=0)) / 6**0.5
    return _TO_DEVIATION * float(np.median(known)) if len(known := jitter[np.isfinite(jitter)]) else 0.0


def smoothed(points: np.ndarray, weights: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (F, L, 3) that count by `weights` (F, L), and the variance (L,) of the noise that is left in each."""
    count, result, left = len(points), points.copy(), np.full(points.shape[1], noise**2)
    if count < 5:
        return result, left
    kept = 1 / (1 + STRENGTHS[:, None] * (2 - 2 * np.cos(np.pi * np.arange(count) / count)) ** 2)
    bending = np.array([np.convolve(np.ones(count - 2), taps) for taps in ((0, 0, 1), (0, -2, -2), (1, 4, 1))])
    for index, (series, weight) in enumerate(zip(points.swapaxes(0, 1), weights.T, strict=True)):
        power = np.square(fft.dct(series, axis=0, norm="ortho")).mean(axis=1)
        best = int(((1 - kept) ** 2 @ power + 2 * noise**2 * kept.sum(axis=1)).argmin())
        if best:
            bands = STRENGTHS[best] * bending + np.outer((0, 0, 1), weight)
            result[:, index] = linalg.solveh_banded(bands, weight[:, None] * series)
            left[index] *= np.square(kept[best]).mean()
    return result, left
