"""Finger pads that flatten: each fingertip is cut off by a plane, deeper the harder it presses, and bulges.

A pad is soft at first and stiffens as the pulp nears the bone. Its compression (3,) is a vector toward the skin, in mm.
"""

import numpy as np

from fleshkeys.geometry.mesh import adjacency_matrix, row_norms, smoothstep, unique_edges, unit_vectors
from fleshkeys.runtime.lazy_scipy import cdist, csgraph
from fleshkeys.sim.touch.loads import SkinForces
from fleshkeys.sim.touch.parameters import (
    PAD_BULGE,
    PAD_BULGE_MM,
    PAD_FADE_MM,
    PAD_HALF_FORCE_MN,
    PAD_MAX_COMPRESSION_MM,
    PAD_REACH_MM,
    PAD_ROUNDING,
)

_COINCIDENT_MM = 1e-3


class FingerPads:
    """The pads at a collider's `fingertips` (H, 5). `softness` is the setting. There are P of them, or none at 0."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, fingertips: np.ndarray, softness: float) -> None:
        self._max_compression = softness * PAD_MAX_COMPRESSION_MM
        self._pads: list[tuple[np.ndarray, np.ndarray]] = []  # The vertices of each, and how far they belong to it.
        tips = fingertips[fingertips >= 0]
        if not softness or not len(tips):
            return
        _, first, welded = np.unique(np.rint(vertices / _COINCIDENT_MM), axis=0, return_index=True, return_inverse=True)
        welded = first[welded.ravel()]
        edges = unique_edges(welded[triangles])
        graph = adjacency_matrix(edges, len(vertices), row_norms(vertices[edges[:, 0]] - vertices[edges[:, 1]]))
        for distances in csgraph.dijkstra(graph, indices=welded[tips], limit=PAD_FADE_MM[0])[:, welded]:
            members = np.flatnonzero(distances < PAD_FADE_MM[0])
            self._pads.append((members, smoothstep(distances[members], *PAD_FADE_MM)))

    def __len__(self) -> int:
        return len(self._pads)

    def flatten(self, vertices: np.ndarray, compressions: np.ndarray) -> np.ndarray:
        """Return the collider's vertices (V, 3) with the pads' compressions (P, 3)."""
        if not compressions.any():
            return vertices
        flattened = vertices.copy()
        for (members, weights), compression in zip(self._pads, compressions, strict=True):
            depth = float(row_norms(compression))
            if depth > 0:
                flattened[members] += _pad_offsets(vertices[members], weights, compression / depth, depth)
        return flattened

    def balance(
        self, compressions: np.ndarray, vertices: np.ndarray, samples: np.ndarray, loads: SkinForces
    ) -> np.ndarray:
        """Return the compressions (P, 3) that would bear the loads which came with these: a Newton step.

        `vertices` (V, 3) are the collider's, and `samples` (N, 3) are where the loaded skin is.
        """
        balanced = np.zeros_like(compressions)
        if not len(self) or not len(samples):
            return balanced
        distances = [cdist(samples, vertices[members]) for members, _ in self._pads]
        nearest_pad = np.argmin([to_pad.min(axis=1) for to_pad in distances], axis=0)
        for pad, ((_, weights), to_pad) in enumerate(zip(self._pads, distances, strict=True)):
            shares = weights[to_pad.argmin(axis=1)] * (nearest_pad == pad) * (to_pad.min(axis=1) < PAD_REACH_MM)
            force = shares @ loads.normal_forces
            if force.any():
                softness = self._max_compression / (row_norms(force) + PAD_HALF_FORCE_MN)
                slope = softness * PAD_HALF_FORCE_MN / (row_norms(force) + PAD_HALF_FORCE_MN)
                step = (softness * force - compressions[pad]) / (1 + slope * (shares @ loads.stiffness))
                balanced[pad] = compressions[pad] + step
        return balanced


def _pad_offsets(points: np.ndarray, weights: np.ndarray, direction: np.ndarray, depth: float) -> np.ndarray:
    """Return the offsets (N, 3) that take `depth` mm off a fingertip's points (N, 3), on the side of a unit vector."""
    heights = points @ direction
    apex = np.argmax(heights - PAD_REACH_MM * (1 - weights))
    beyond = heights - heights[apex] + depth
    rounding = PAD_ROUNDING * depth
    cut = np.minimum(rounding * np.logaddexp(0, beyond / rounding), depth)
    nearness = weights * np.exp(-((beyond / PAD_BULGE_MM) ** 2))
    aside = points - nearness @ points / nearness.sum()
    aside -= np.outer(aside @ direction, direction)
    bulge = PAD_BULGE * depth * nearness * smoothstep(row_norms(aside), 0, 2 * PAD_BULGE_MM)
    return bulge[:, None] * unit_vectors(aside) - np.outer(weights * cut, direction)
