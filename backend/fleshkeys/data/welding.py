"""Weld the seams that exporters split. Coincident vertices are merged only if every shape moves them alike."""

import numpy as np

from fleshkeys.data.parameters import WELD_DISTANCE, WELD_MOTION_DIFFERENCE
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import boundary_edges, component_labels, half_edges, without_collapsed
from fleshkeys.runtime.lazy_scipy import cKDTree

_NEIGHBOURS = 8  # bounds the work where very many vertices coincide; chains of pairs still join them all


def weld_rig(rig: Rig, seams_only: bool = False) -> tuple[Rig, np.ndarray, np.ndarray]:
    """Return the rig without duplicate vertices, and without collapsed or duplicate triangles.

    Also returns one original vertex (W,) for each welded one, and the welded vertex (V,) of each original one.

    A mesh with no shapes cannot show which coincident vertices must part, as shut lips and the two rows of teeth must.
    With `seams_only`, vertices are merged only where two open edges coincide.
    """
    diagonal = float(np.linalg.norm(np.ptp(rig.vertices[rig.triangles.ravel()], axis=0)))
    count = len(rig.vertices)
    tree = cKDTree(rig.vertices)
    _, neighbours = tree.query(rig.vertices, _NEIGHBOURS, distance_upper_bound=WELD_DISTANCE * diagonal, workers=-1)
    vertex, rank = np.nonzero((neighbours < count) & (neighbours != np.arange(count)[:, None]))
    pairs = np.c_[vertex, neighbours[vertex, rank]]
    for delta in rig.shape_deltas:
        difference = np.abs(delta[pairs[:, 0]] - delta[pairs[:, 1]]).max(axis=1)
        pairs = pairs[difference <= WELD_MOTION_DIFFERENCE * diagonal]
    if seams_only:
        pairs = _seam_pairs(rig.triangles, component_labels(pairs, count))
    _, kept, welded = np.unique(component_labels(pairs, count), return_index=True, return_inverse=True)

    triangles = without_collapsed(welded[rig.triangles])
    keys = np.ravel_multi_index(tuple(np.sort(triangles, axis=1).T), (count, count, count))
    first_occurrences = np.unique(keys, return_index=True)[1]
    triangles = triangles[np.sort(first_occurrences)]
    return Rig(rig.vertices[kept], triangles, rig.shape_names, rig.shape_deltas.take(kept, axis=1)), kept, welded


def _seam_pairs(triangles: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the pairs (N, 2) of vertices that join open edges whose ends have the same labels `place` (V,)."""
    edges = boundary_edges(triangles)
    edges = np.take_along_axis(edges, np.argsort(place[edges], axis=1), axis=1)
    _, first, seam = np.unique(place[edges], axis=0, return_index=True, return_inverse=True)
    all_edges = half_edges(triangles)
    collapsed = all_edges[place[all_edges[:, 0]] == place[all_edges[:, 1]]]
    return np.r_[np.c_[edges.ravel(), edges[first[seam.ravel()]].ravel()], collapsed]
