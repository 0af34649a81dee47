"""The outer skin, thinned to one point for each cell, as a membrane and a plate on the lattice."""

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.skin_bending import SkinBending
from fleshkeys.physics.skin_stretch import SkinStretch
from fleshkeys.physics.solver import Term
from fleshkeys.rig.samples import cluster_means, vertex_clusters
from fleshkeys.rig.topology import vertex_areas

MEMBRANE = 2.0  # kPa·mm
RIGIDITY = 4.0  # kPa·mm³


class CoarseSkin:
    """Both terms are soft beside the flesh, so they stay out of the factored matrix, which they would fill in."""

    def __init__(self, head: Head, lattice: Lattice, stiffness: np.ndarray, device: str) -> None:
        skin = head.skin[(head.outer & (lattice.vertex_cell >= 0))[head.skin].all(axis=1)]
        clusters = vertex_clusters(skin, lattice.vertex_cell)
        means = cluster_means(clusters, vertex_areas(head.vertices, skin))[0]
        triangles = clusters[skin]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        self._points = Embedding(means @ lattice.weights(head.vertices, lattice.vertex_cell), device)
        rest, firm = means @ head.vertices, means @ stiffness
        self._stretch = SkinStretch(rest, triangles, MEMBRANE * firm[triangles].mean(axis=1), device)
        self._bending = SkinBending(rest, triangles, RIGIDITY * firm, 0.7 * lattice.size, device)

    def toward(self, nodes: np.ndarray) -> Term:
        """Skin that is at ease with the nodes at (N, 3)."""
        points = self._points(nodes)
        return self._points.of(self._stretch.toward(self._stretch.stretches(points)), self._bending.toward(points))
