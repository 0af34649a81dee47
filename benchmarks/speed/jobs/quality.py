"""Measures a cache against the poses that it was made from, a frame at a time. Lengths are in millimetres."""

from collections import deque

import numpy as np

from benchmarks.speed.jobs.skin import MM_PER_METRE, Skin, triangle_normals
from fleshkeys.protocol.pc2 import map_pc2

CREASE_COSINE = -0.5  # of the angle between neighbouring normals: 120 degrees
MIN_ACCELERATION_MM = 1e-3  # a frame squared. Added to both sides of the roughness, so that a still take gives 1


def measure(rig, take, out):
    """Return each of the figures in `rows.FIGURES`."""
    skin = Skin(rig)
    weights = skin.weights(take)
    results = map_pc2(out)
    if results.shape != (len(weights), *skin.rig.vertices.shape):
        raise ValueError(f"{out} holds {results.shape[:2]} frames and points, which do not fit the take and the rig.")
    hinges = _hinges(skin.triangles)
    crossings_before, crossings_after, gaps, mean_moves, max_moves, creases, seam_gaps = ([] for _ in range(7))
    recent = deque(maxlen=3)
    accelerations = []
    for row, result in zip(weights, results, strict=True):
        whole = MM_PER_METRE * result.astype(float)
        correction = whole - MM_PER_METRE * skin.rig.pose(row)
        moves = np.linalg.norm(correction, axis=1)
        mean_moves.append(moves[skin.rows[skin.is_moving]].mean())
        max_moves.append(moves.max())
        seam_gaps.append(np.abs(correction - correction[skin.originals]).max())

        before = skin.pose(row)
        after = whole[skin.rows]
        crossed = skin.search.find(before).without(skin.is_sculpted_crossing)
        crossings_before.append(len(crossed))
        crossings_after.append(len(skin.search.find(after).without(skin.is_sculpted_crossing)))
        normals = _unit_normals(after, crossed.vertices[:, 2:])
        gaps.extend(np.abs(np.einsum("ni,ni->n", crossed.separations(after), normals)))
        creases.append(_count_creases(after, skin.triangles, hinges) - _count_creases(before, skin.triangles, hinges))

        recent.append(np.array([before[skin.is_moving], after[skin.is_moving]]))
        if len(recent) == recent.maxlen:
            accelerations.append(np.square(recent[0] - 2 * recent[1] + recent[2]).mean(axis=(1, 2)))
    rough_before, rough_after = np.sqrt(np.mean(accelerations, axis=0)) + MIN_ACCELERATION_MM
    figures = {
        "crossings_left": 100 * sum(crossings_after) / max(sum(crossings_before), 1),
        "crossing_frames": 100 * np.count_nonzero(crossings_after) / len(results),
        "gap": np.median(gaps or [0.0]),
        "mean_move": np.mean(mean_moves),
        "largest_move": np.max(max_moves),
        "creases": np.maximum(creases, 0).mean(),
        "roughness": rough_after / rough_before,
        "seam_gap": np.max(seam_gaps),
    }
    return {name: float(value) for name, value in figures.items()}


def _hinges(triangles):
    """Return the two triangles (2, H) on either side of each inner edge."""
    starts = triangles.ravel().astype(np.int64)
    ends = np.roll(triangles, 1, axis=1).ravel()
    keys = np.minimum(starts, ends) * (starts.max() + 1) + np.maximum(starts, ends)
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    return order[[repeats, repeats + 1]] // 3


def _unit_normals(points, triangles):
    normals = triangle_normals(points, triangles)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)


def _count_creases(points, triangles, hinges):
    one, other = _unit_normals(points, triangles)[hinges]
    return np.count_nonzero(np.einsum("hi,hi->h", one, other) < CREASE_COSINE)
