"""From a take's landmarks to the weights of a character's shapes, and to pulls on its skin.

This is section 3.6.1 of "SparseSoftDECA: Efficient High-Resolution Physics-Based Facial Animation from Sparse
Landmarks": the landmarks pull on the skin, and a pose of the shapes is the regulariser. The paper is given that pose,
and here it is solved for.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.capture.casting import Casting
from fleshkeys.capture.fitting import FEWEST, Fit, Fitter
from fleshkeys.capture.smoothing import GUESSED, LOST, noise_of, smoothed
from fleshkeys.portable.sighting import Sight
from fleshkeys.rig.progress import Progress
from fleshkeys.rig.take import interpolate
from fleshkeys.rig.topology import lengths

LEAST_NOISE_MM = 0.1
TRACKED_MM = 0.6  # how far another face's landmark is from telling the truth about this one
IN_HEAD = Sight(np.eye(3), np.ones(()), np.zeros(3))


@dataclass(frozen=True, eq=False)
class Solved:
    """F frames of N landmarks."""

    points: np.ndarray  # (F, N, 3) where the landmarks are asked to be, in head space
    weights: np.ndarray  # (F, K)
    pulls: np.ndarray  # (F, N, 3) of the landmarks, for `Give.under`
    sights: list[Sight | None]  # None where the face was lost
    noise_mm: float
    miss_mm: float  # the mean distance of the skin from the points


def solve(casting: Casting, points: np.ndarray, progress: Progress) -> Solved:
    """For a take's points (F, L, D). Each frame is fitted alone, and again once its landmarks have been smoothed."""
    model, performer, frames = casting.layout.model, casting.performer, casting.seen(points)
    visible, fitter, fits = np.isfinite(frames[..., 0]), casting.fitter(), dict[int, Fit]()
    shown = np.flatnonzero(visible.sum(axis=1) >= FEWEST)
    for frame in shown:
        fits[frame] = fitter.fit(frames[frame], casting.still)
        progress("Fitting the face", len(fits), len(shown))
    misfits = [(fit.points - fitter.model.points(fit.weights)) @ fit.sight.rows.T for fit in fits.values()]
    noise = noise_of(np.where(visible[shown, :, None], misfits, np.nan))

    steadied = np.array([fit.points.ravel() for fit in fits.values()])
    steadied = interpolate(np.arange(len(frames)), shown, steadied).reshape(len(frames), -1, 3)
    trust = np.full(visible.shape, LOST)
    trust[shown] = np.where(visible[shown], 1.0, GUESSED)
    steadied, left = smoothed(steadied, trust, noise)
    wanted = model.rest + (steadied - performer.neutral) / performer.gains
    weights, pulls = reaching(casting, wanted, left)
    miss = float(lengths(model.points(weights) + model.stray @ pulls - wanted).mean())
    return Solved(
        wanted, weights, pulls, [fits[f].sight if f in fits else None for f in range(len(frames))], noise, miss
    )


def reaching(casting: Casting, points: np.ndarray, noise: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Weights (F, K) and pulls (F, N, 3) for the character's own points (F, N, 3), with noise of this variance."""
    doubt = LEAST_NOISE_MM if casting.same_face else TRACKED_MM
    fitter = Fitter(model := casting.layout.given(casting.give, noise + doubt**2))
    weights = np.array([fitter.fit(each, IN_HEAD).weights for each in points])
    return weights, casting.give**2 * np.linalg.inv(model.stray) @ (points - model.points(weights))
