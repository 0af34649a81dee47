"""Move each lid by the same share of its eye's opening as the source's lid moves.

This is the eye-opening characteristic [Wagner2025, Ch. 5, Eq. A.2]. The paper keeps the area ratio of triangles between
the lids. Here each rim gets its own goal, so an eye of any size closes, and mostly with the lid that the source uses.
A screened Poisson solve spreads the rims' motion over skin in proportion to the eye.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.rims import COLUMN_POSITIONS, DENSE_COLUMNS, Rims
from fleshkeys.geometry.closest_point import closest_points
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.protocol.piece_roles import Role
from fleshkeys.retarget import parameters
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.target.pieces import Pieces

_COLUMN_WIDTHS = np.gradient(COLUMN_POSITIONS)


@dataclass(frozen=True)
class LidMotion:
    """How far each lid has moved toward the other, as a share of the opening. Below zero the eye widens."""

    upper: float
    lower: float

    @property
    def closure(self) -> float:
        return self.upper + self.lower

    @staticmethod
    def measure(rims: Rims, rest: np.ndarray, delta: np.ndarray) -> "LidMotion":
        """Return the shares of the opening's area, for a delta (V, 3)."""
        area = _COLUMN_WIDTHS @ rims.gaps(rest)
        upper, lower = (_COLUMN_WIDTHS @ (rim @ delta) @ rims.axes[2] / area for rim in (rims.upper, rims.lower))
        return LidMotion(float(-upper), float(lower))

    def shut_if_nearly(self) -> "LidMotion":
        """Return the motion with a blink that is almost complete, or more than complete, made exactly so."""
        if self.closure <= parameters.BLINK_SNAP[0]:
            return self
        closure = self.closure + (1 - self.closure) * smoothstep(self.closure, *parameters.BLINK_SNAP)
        return LidMotion(float(self.upper * closure / self.closure), float(self.lower * closure / self.closure))


class Lids:
    """The eyes that are open on both heads. `eyes` holds the source's and the target's rims of each."""

    def __init__(self, correspondence: Correspondence, pieces: Pieces) -> None:
        self._source_rest = correspondence.source.vertices
        self._rest = rest = correspondence.target.vertices
        pairs = zip(correspondence.source.openings.eyes, correspondence.target.openings.eyes, strict=True)
        self.eyes = [(source, target) for source, target in pairs if source and target]
        self._unlike_blinks = [_unlike_blink(correspondence, *pair) for pair in self.eyes]
        if not self.eyes:
            return
        height = max(target.gaps(rest).max() for _, target in self.eyes)
        decay_mm = np.full(len(rest), max(parameters.LID_DECAY_PER_HEIGHT * height, parameters.MIN_LID_DECAY_MM))
        decay_mm[_under_brows(correspondence.target, pieces, [eye for _, eye in self.eyes])] = parameters.BROW_DECAY_MM
        self._points = sparse.vstack([rim for _, eye in self.eyes for rim in (eye.upper, eye.lower)], "csr")
        # The springs are lumped at the vertices, or the skin would kink in each triangle that a rim runs through.
        dense = sparse.vstack([rim for _, eye in self.eyes for rim in eye.dense()], "csr")
        self._springs = parameters.LID_STIFFNESS * dense.T @ sparse.block_diag([DENSE_COLUMNS] * 2 * len(self.eyes))
        lumped = sparse.diags(parameters.LID_STIFFNESS * np.asarray(dense.sum(axis=0))[0])
        self._system = correspondence.target_laplacian.factorize_screened(decay_mm, lumped)

    def motions(self, source_delta: np.ndarray) -> list[LidMotion]:
        return [LidMotion.measure(source, self._source_rest, source_delta).shut_if_nearly() for source, _ in self.eyes]

    def without_blinks(self, source_delta: np.ndarray, motions: list[LidMotion]) -> np.ndarray:
        """Return the source's delta (Vs, 3) less the blink of each eye that is unlike the target's.

        The folds of a human lid mean nothing on such an eye, so it is closed by its rims alone.
        """
        for blink, motion in zip(self._unlike_blinks, motions, strict=True):
            source_delta = source_delta - np.clip(motion.upper, 0, 1) * blink
        return source_delta

    def apply(self, delta: np.ndarray, motions: list[LidMotion]) -> np.ndarray:
        """Return the delta (Vt, 3) with the rims of each eye moved by its motion."""
        if all(max(abs(motion.upper), abs(motion.lower)) < parameters.MIN_LID_MOTION for motion in motions):
            return delta
        pairs = zip(self.eyes, motions, strict=True)
        goals = np.array([self._rim_goals(source, target, motion, delta) for (source, target), motion in pairs])
        for _ in range(parameters.LID_ITERATIONS):
            errors = goals - (self._points @ delta).reshape(goals.shape)
            errors = ndimage.gaussian_filter1d(errors, parameters.LID_SMOOTHING_COLUMNS, axis=2, mode="nearest")
            delta = delta + self._system.solve(self._springs @ errors.reshape(-1, 3))
            # The edges of two coarse rims do not match, so the upper one goes on until no column is left ajar.
            for goal, (_, eye), motion in zip(goals, self.eyes, motions, strict=True):
                ajar = np.maximum(eye.gaps(self._rest + delta), 0) * _shut(motion)
                goal[0] -= np.outer(ndimage.maximum_filter1d(ajar, parameters.AJAR_FILTER_COLUMNS), eye.axes[2])
        return delta

    def keep_shut(self, delta: np.ndarray, transferred: np.ndarray, motions: list[LidMotion]) -> np.ndarray:
        """Return a delta (Vt, 3) with each closed eye's upper lid as far down on the lower as in `transferred`."""
        if not any(map(_shut, motions)):
            return delta
        for _iteration in range(parameters.LID_ITERATIONS):
            errors = np.zeros((len(self.eyes), 2, len(COLUMN_POSITIONS), 3))
            for error, (_, eye), motion in zip(errors, self.eyes, motions, strict=True):
                error[0] = -np.outer(np.maximum(eye.gaps(delta - transferred), 0) * _shut(motion), eye.axes[2])
            delta = delta + self._system.solve(self._springs @ errors.reshape(-1, 3))
        return delta

    def _rim_goals(self, source: Rims, target: Rims, motion: LidMotion, delta: np.ndarray) -> np.ndarray:
        """Return the deltas (2, C, 3) that the upper and the lower rim should have."""
        _, backward, up = target.axes
        gaps = target.gaps(self._rest)
        widening = min(parameters.MAX_WIDENING_SCALE * source.gaps(self._source_rest).max() / gaps.max(), 1.0)
        upper = target.upper @ delta
        lower = target.lower @ delta
        # Each lid keeps the curve that the transfer gave it, and gets only the travel that it lacks.
        transferred = LidMotion.measure(target, self._rest, delta)
        upper_travel, lower_travel = (share * (widening if share < 0 else 1.0) for share in astuple(motion))
        upper -= np.outer((upper_travel - transferred.upper) * gaps, up)
        lower += np.outer((lower_travel - transferred.lower) * gaps, up)

        # As they close, the rims come together in every column, and also in depth and along the eye.
        closed = np.clip(motion.closure, 0, 1)
        apart = closed * ((target.upper - target.lower) @ self._rest) + upper - lower
        upper_share = np.clip(motion.upper / max(motion.closure, 1e-6), 0, 1)
        upper -= closed * upper_share * apart
        lower += closed * (1 - upper_share) * apart
        # A round eye would close to a deep U, and fold the skin at its sides. So its corners come down with the lid.
        seam = (target.lower @ self._rest) @ up + (1 - upper_share) * gaps
        sag = _between_ends(seam) - seam
        width = target.width(self._rest)
        is_round = smoothstep(sag.max() / width, *parameters.ROUND_EYE_SAG)
        arc = sag.max() - parameters.MAX_LID_SAG * width * (2 * COLUMN_POSITIONS - 1) ** 2
        flattening = np.outer(is_round * closed * (sag - arc), up)
        upper += flattening
        lower += flattening
        overlap = _shut(motion) * (parameters.LID_OVERLAP_MM + parameters.LID_OVERLAP_SHARE * gaps.max())
        upper -= overlap * np.outer(np.sqrt(np.maximum(gaps, 0) / gaps.max()), up + backward / 2)
        return np.array([upper, lower])


def _under_brows(head: Head, pieces: Pieces, eyes: list[Rims]) -> np.ndarray:
    """Return the indices of the skin's vertices under loose brows, which a blink should not drag down."""
    rim_tree = cKDTree(np.concatenate([eye.dense_points(head.vertices) for eye in eyes]))
    brows = [np.zeros((0, 3))]
    for label in np.flatnonzero(pieces.roles == Role.FOLLOWER):
        points = head.vertices[np.unique(head.triangles[pieces.labels == label])]
        is_above = points[:, 2].min() > head.eyes[:, 2].max()
        is_long = np.ptp(points[:, 0]) > eyes[0].width(head.vertices) / 2
        if is_above and is_long and np.median(rim_tree.query(points)[0]) > parameters.MIN_BROW_DISTANCE_MM:
            brows.append(points)
    corners = np.unique(closest_points(head.vertices, head.skin, np.concatenate(brows)).corners)
    return corners[rim_tree.query(head.vertices[corners])[0] > parameters.MIN_BROW_DISTANCE_MM]


def _unlike_blink(correspondence: Correspondence, source_eye: Rims, target_eye: Rims) -> np.ndarray:
    """Return the source's blink (Vs, 3) of one eye per unit of the upper lid's motion; zero for like eyes."""
    source = correspondence.source
    rest = correspondence.target.vertices
    on_side = source.vertices[:, :1] * source_eye.midline(source.vertices)[0, 0] > 0
    blink = source.blink_delta * on_side
    travel = LidMotion.measure(source_eye, source.vertices, blink).upper
    if travel < parameters.MIN_BLINK_TRAVEL:
        return np.zeros_like(blink)
    width_ratio = target_eye.width(rest) / source_eye.width(source.vertices)
    height_ratio = target_eye.gaps(rest).max() / source_eye.gaps(source.vertices).max()
    difference = max(abs(np.log(width_ratio)), abs(np.log(height_ratio)) / 2)
    return smoothstep(difference, *parameters.UNLIKE_EYE_LOG_RATIO) * blink / travel


def _between_ends(values: np.ndarray) -> np.ndarray:
    """Return the straight line (C,) from the first of the columns' values to the last."""
    return values[0] + (values[-1] - values[0]) * COLUMN_POSITIONS


def _shut(motion: LidMotion) -> float:
    """Return 1 for a closed eye, falling to 0 as soon as it opens."""
    return float(smoothstep(motion.closure, parameters.BLINK_SNAP[0], 1.0))
