"""Distortions that take the built-in head far from human.

Each warps space, so it applies to any pose. Points (V, 3) are in millimetres from the mouth, facing -Y with Z up.
"""

import numpy as np

from fleshkeys.geometry.mesh import row_norms, smoothstep, unique_edges, without_collapsed

BUILTIN_MOUTH_MM = np.array((0.0, -136.0, -36.5))
BUILTIN_EYE_MM = np.array((33.0, 14.7, 67.5))  # from the mouth
EYE_RADIUS_MM = 17.0  # with the lids


def enlarge_eyes(x: np.ndarray, size: float) -> np.ndarray:
    """Return the points with eyes `size` times as large, in a head that is wider to hold them."""
    growth = EYE_RADIUS_MM * (size - 1)
    offsets = x - BUILTIN_EYE_MM * np.where(x[:, :1] < 0, (-1, 1, 1), 1)
    distance = row_norms(offsets * (1, 0.5, 1))
    grown = np.interp(distance, (0, EYE_RADIUS_MM, 1000), (0, EYE_RADIUS_MM + growth, 1000 + growth))
    swelling = offsets * (grown / distance - 1)[:, None] * (1, 0.6, 1)
    swelling[:, 0] = (swelling[:, 0] + np.sign(x[:, 0]) * growth) * smoothstep(np.abs(x[:, 0]), 0, 14)
    swelling[:, 0] *= 0.35 + 0.65 * smoothstep(x[:, 2], 0, 45)
    return x + swelling


def pull_muzzle(x: np.ndarray, length: float) -> np.ndarray:
    """Return the points with the mouth and the nose `length` mm further forward."""
    reach = smoothstep(row_norms((x - (0, 0, 5)) * (1, 0, 0.9)), 62, 10) * smoothstep(x[:, 1], 90, -10)
    return x - np.outer(reach, (0, length, 0))


def scale_mouth(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the points with the lips' width, depth and height scaled by `factors` (3,), each from 0.5 to 1.8."""
    return x + x * (factors - 1) * np.exp(-np.square(x / (45, 25, 20)).sum(axis=1, keepdims=True))


def collapse_edges(
    x: np.ndarray, triangles: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Collapse short edges until at most `count` triangles are left. Return the points and those triangles.

    The points are (V, 3), or (V, 3 + D) with more values to average. Those that are merged away stay, unused.
    """
    x = x.copy()
    while len(triangles) > count:  # in each pass, edges that share no vertex
        edges = unique_edges(triangles)
        lengths = row_norms(x[edges[:, 0], :3] - x[edges[:, 1], :3]) * random.uniform(0.7, 1.3, len(edges))
        merged = np.arange(len(x))
        is_free = np.ones(len(x), bool)
        for a, b in edges[np.argsort(lengths)[: len(edges) // 12]]:
            if is_free[a] and is_free[b]:
                merged[b] = a
                x[a] = (x[a] + x[b]) / 2
                is_free[[a, b]] = False
        triangles = without_collapsed(merged[triangles])
    return x, triangles
