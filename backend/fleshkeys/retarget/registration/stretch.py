"""Stretch the source skin over the target: iterated closest points under a smooth warp that slowly softens.

Matches are sought in both directions, and each holds a point only along the normal, so the skin slides no more than
the shape demands. See "Optimal Step Nonrigid ICP Algorithms for Surface Registration" for the schedule's idea.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.retarget.registration.sides import near_slits
from fleshkeys.retarget.registration.skin import Skin, likeness
from fleshkeys.retarget.registration.warp import Modes, most_likely, on_face
from fleshkeys.rig.topology import dots, lengths, sum_by, unit, vertex_normals

# For each step: the modes in use, and the error in mm that a match is expected to have.
SCHEDULE = ((40, 8.0), (40, 6.0), (80, 4.0), (80, 3.0), (150, 2.0), (150, 2.0), (150, 1.5), (260, 1.0), (260, 1.0),
            (260, 0.7), (420, 0.5), (420, 0.4), (420, 0.4))  # fmt: skip
SPACING_MM = 1.8
PATCH_MM2 = 25.0  # matches within this area err together, and count as one
PARTED_MM = 5.0  # the fourth coordinate of an upper lip or lid
EDGE_POINTS = 13
MARKER_MM = 0.1
SLIDE = 0.02
HIDDEN = 0.1
FACING = 2.0


@dataclass(frozen=True, eq=False)
class _Goals:
    """Points of the source that are wanted somewhere: their modes (N, M), motion (N, 3) and its precision (N, 3, 3)."""

    modes: np.ndarray
    motion: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True, eq=False)
class _Samples:
    weights: sparse.csr_matrix  # (S, V)
    trust: np.ndarray  # (S,) how many independent matches each is worth
    side: np.ndarray
    border: np.ndarray
    outer: np.ndarray

    @staticmethod
    def of(skin: Skin) -> "_Samples":
        weights, area = skin.samples(SPACING_MM)
        points, outer = weights @ skin.head.vertices, weights @ skin.head.outer
        # Mouth cavities and sockets are modelled as each artist likes, so they say little away from the slits.
        seen = np.maximum(outer, np.maximum(near_slits(points, skin.slits, 10.0), HIDDEN))
        trust = np.minimum(area / PATCH_MM2, 1.0) * seen * (0.2 + 0.8 * on_face(points))
        return _Samples(weights, trust, weights @ skin.side, weights @ skin.border > 0.3, outer)


def stretch(source: Skin, target: Skin, markers: np.ndarray) -> np.ndarray:
    """The motion (Vs, 3) in mm that lays the source on the target. markers: pairs of points (M, 2, 3)."""
    head = source.head
    parted = np.c_[head.vertices, PARTED_MM * source.side * near_slits(head.vertices, source.slits, 25.0)]
    ours, theirs = _Samples.of(source), _Samples.of(target)
    rest = ours.weights @ parted
    modes = Modes(rest, 1 + 2 * on_face(rest) * ours.outer + 2 * near_slits(rest[:, :3], source.slits, 12.0))
    at_vertices = modes.at(parted)
    at_samples = ours.weights.astype(np.float32) @ at_vertices
    nearest = np.flatnonzero(head.on_skin)[cKDTree(head.vertices[head.on_skin]).query(markers[:, 0])[1]]
    marked = _Goals(
        modes.at(np.c_[markers[:, 0], parted[nearest, 3]]),
        markers[:, 1] - markers[:, 0],
        np.tile(np.eye(3) / MARKER_MM**2, (len(markers), 1, 1)),
    )
    fixed = [marked, _edge_goals(source, target, modes)]

    points, normals = theirs.weights @ target.head.vertices, unit(theirs.weights @ target.head.normals)
    motion = _solved(fixed, at_vertices, 80)
    for count, error in SCHEDULE:
        moved = head.vertices + motion
        facing = 2 + FACING * error
        here = ours.weights @ moved, unit(ours.weights @ vertex_normals(moved, head.skin))
        a = likeness(*here, ours.side, target.slits, facing)
        b = likeness(points, normals, theirs.side, target.slits, facing)
        i = np.r_[np.arange(len(a)), cKDTree(a).query(b, eps=0.3)[1]]
        j = np.r_[cKDTree(b).query(a, eps=0.3)[1], np.arange(len(b))]
        normal, gap = unit(here[1][i] + normals[j]), points[j] - here[0][i]
        stray = dots(gap, normal) ** 2 + 0.1 * lengths(gap) ** 2
        weight = np.r_[ours.trust, theirs.trust] / 2 / error**2 / (1 + stray / (3 * error + 1) ** 2) ** 2
        weight *= np.maximum(dots(here[1][i], normals[j]), 0) ** 2 * ~(ours.border[i] | theirs.border[j])
        weight *= 1 - 0.9 * np.abs(ours.outer[i] - theirs.outer[j])
        precision = weight[:, None, None] * (normal[:, :, None] * normal[:, None] + SLIDE * error * 0.1 * np.eye(3))
        total = sum_by(i, precision.reshape(-1, 9), len(a)).reshape(-1, 3, 3) + 1e-9 * np.eye(3)
        pull = sum_by(i, np.einsum("nab,nb->na", precision, gap), len(a))
        wanted = here[0] - rest[:, :3] + np.linalg.solve(total, pull[..., None])[..., 0]
        motion = _solved([*fixed, _Goals(at_samples, wanted, total)], at_vertices, count)
    return motion


def _edge_goals(source: Skin, target: Skin, modes: Modes) -> _Goals:
    """The edges of each slit belong on the target's: firmly in height, and loosely along the edge and in depth."""
    start, end = (np.array([slit.resampled(EDGE_POINTS) for slit in skin.slits]) for skin in (source, target))
    side = np.array([1, -1])[:, None] * np.sqrt(1 - np.linspace(-1, 1, EDGE_POINTS) ** 4)
    parted = np.concatenate([start, np.broadcast_to(PARTED_MM * side[..., None], (3, 2, EDGE_POINTS, 1))], axis=3)
    precision = np.tile(np.diag(1 / np.array([EDGE_X, 4.0, EDGE_Z]) ** 2), (6 * EDGE_POINTS, 1, 1))
    return _Goals(modes.at(parted.reshape(-1, 4)), (end - start).reshape(-1, 3), precision)


EDGE_X, EDGE_Z = 3.0, 0.8


def _solved(goals: list[_Goals], at_vertices: np.ndarray, count: int) -> np.ndarray:
    precision = np.concatenate([goal.precision for goal in goals])
    pulls = np.einsum("nab,nb->na", precision, np.concatenate([goal.motion for goal in goals]))
    amounts = most_likely(np.concatenate([goal.modes[:, :count] for goal in goals]), precision, pulls, 1.0)
    return (at_vertices[:, :count] @ amounts.astype(np.float32)).astype(float)
