"""Part and close the target's lips as the source's do, so that a mouth that should be shut shows no slit.

This applies the eye-opening characteristic [Wagner2025, Ch. 5, Eq. A.2] to the mouth: columns between the lips keep the
source's change in height, by a solve on the skin.
"""

import numpy as np
from scipy import ndimage

from fleshkeys.anatomy.rims import RIM_COLUMNS
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.retarget import parameters
from fleshkeys.retarget.apertures import Aperture
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.rim_solver import SEAL_OVERLAP_MM, RimSolver

_CORNER_WEIGHTS = smoothstep(np.abs(np.linspace(-1, 1, RIM_COLUMNS)), *parameters.MOUTH_CORNER_RAMP)


class Lips:
    """`scale` is the size of the target's opening over the source's."""

    def __init__(self, correspondence: Correspondence, source: Aperture, target: Aperture, scale: float) -> None:
        self._source = source
        self._target = target
        self._scale = scale
        self._source_rest = correspondence.source.vertices
        self._rest = correspondence.target.vertices
        self._source_rest_gap = source.heights(self._source_rest)
        self._rest_gap = target.heights(self._rest)
        # The whole edge of a lip is moved. Pulled far by its silhouette alone, it would rise to a ragged crest.
        edges = Aperture(target.upper.widened(), target.lower.widened())
        self._rim_solver = RimSolver([edges], correspondence.target_laplacian)

    def apply(self, delta: np.ndarray, source_delta: np.ndarray) -> np.ndarray:
        """Return the delta (Vt, 3) with the lips at the gap that the source has under its delta (Vs, 3).

        Where the source's lips are well apart, any gap is as good as another, and the delta keeps its own.
        """
        source_gap = self._source.heights(self._source_rest + source_delta)
        if np.abs(source_gap - self._source_rest_gap).max() < parameters.MIN_GAP_CHANGE_MM:
            return delta
        goal = self._goal(source_gap, self._rest + delta)
        smooth_gap = ndimage.gaussian_filter1d(source_gap, parameters.GAP_SMOOTHING_COLUMNS, mode="nearest")
        firmness = smoothstep(smooth_gap.max(), *parameters.FREE_GAP_MM)
        is_shut = smoothstep(goal, parameters.OPEN_GAP_MM, parameters.CLOSED_GAP_MM)
        for _ in range(parameters.GAP_ITERATIONS if firmness else 0):
            errors = np.zeros((1, RIM_COLUMNS, 3))
            error = goal - self._target.heights(self._rest + delta)
            # Closed lips fold over each other at the corners. To undo that overlap would open a hole.
            errors[0, :, 2] = firmness * (error - np.maximum(error, 0) * _CORNER_WEIGHTS * is_shut)
            delta = self._rim_solver.correct_gaps(delta, errors)
        return delta

    def _goal(self, source_gap: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Return the gap (C,). Between rest and shut it is in proportion. Past either, the source's travel is added."""
        closing = self._source_rest_gap - source_gap
        closing_travel = np.maximum(self._source_rest_gap, parameters.MIN_CLOSING_TRAVEL_MM)
        closed_share = np.clip(closing / closing_travel, 0, 1)
        overlap = np.maximum(closing - closing_travel, 0)
        widening = np.maximum(source_gap - np.maximum(self._source_rest_gap, 0), 0)

        # Lips that are ajar shut with the source's. A mouth that is modelled open stays open.
        is_ajar = smoothstep(self._rest_gap.max(), *parameters.MODELLED_OPEN_MM)
        travel = is_ajar * np.maximum(self._rest_gap + SEAL_OVERLAP_MM, 0)
        heights = self._rest_gap - closed_share * travel - self._scale * overlap

        # Lips that stay together show no more area of the mouth than at rest, however far they stretch.
        narrowing = min(self._target.width(self._rest) / self._target.width(pose), 1)
        together = np.minimum(heights, heights * narrowing)
        parted = smoothstep(widening.mean(), *parameters.LIPS_PARTING_MM)
        return parted * (heights + self._scale * widening) + (1 - parted) * together
