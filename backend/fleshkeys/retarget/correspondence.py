"""Dense correspondence: map per-vertex fields from the source's skin to the target's, through a registration.

A field is not copied but fitted, by a screened Poisson solve. It is smoothed over a length that grows with the
registration's error, so a poor match cannot tear the skin, and skin with no match is filled in.

Mouth cavities and eye sockets are modelled as each artist likes, so they are matched only if they have the source's
form. Otherwise, lining that is the back of a lip or a cheek follows the skin in front of it. The rest, such as welded
teeth, stays with its jaw.
"""

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.fem.linear_solvers.sparse_cholesky import SparseCholesky
from fleshkeys.geometry.mesh import adjacency_matrix, row_norms, smoothstep, unique_edges
from fleshkeys.geometry.ray_caster import RayCaster
from fleshkeys.retarget import parameters
from fleshkeys.retarget.alignment import align_source
from fleshkeys.retarget.registration import Registration
from fleshkeys.retarget.surface_laplacian import SurfaceLaplacian
from fleshkeys.retarget.target.teeth import MouthFrame


class Correspondence:
    """`excluded` (Vt,) masks target skin that is treated as unmatched, whatever the registration says."""

    def __init__(self, source: Head, target: Head, registration: Registration, excluded: np.ndarray) -> None:
        self.source = source
        self.target = target
        self.target_laplacian = SurfaceLaplacian(target.vertices, target.skin)
        self.alignment = align_source(source, registration.fitted)  # From the source's head space to the target's.
        self._weights = registration.weights
        area = self.target_laplacian.area

        is_cavity = np.zeros(len(area), bool) if registration.has_like_cavity else _cavities(target)
        self.matched = registration.matched & target.on_skin & ~excluded & ~is_cavity
        smoothing_mm = parameters.MIN_SMOOTHING_MM + parameters.SMOOTHING_PER_ERROR * registration.distance
        smoothing_mm += parameters.SMOOTHING_PER_STYLISATION_MM * (registration.stylisation - 1)
        self._data_weights = (self.matched * area / smoothing_mm**2)[:, None]
        screening = ~self.matched * ~is_cavity * area / parameters.UNMATCHED_DECAY_MM**2
        screening += _at_crop(target.vertices) * area / parameters.MIN_SMOOTHING_MM**2 + 1e-6
        self._skin_system = SparseCholesky(
            self.target_laplacian.matrix + sparse.diags(self._data_weights[:, 0] + screening)
        )

        self._cavity = np.flatnonzero(is_cavity)
        backing, is_backed = _find_backing(target, self._cavity, self._fit(source.jaw_weights[:, None])[:, 0])
        self.is_unbacked = np.zeros(len(area), bool)  # (Vt,) cavity skin that stays with its jaw
        self.is_unbacked[self._cavity] = ~is_backed
        lengths = np.where(is_backed, parameters.BACKING_SMOOTHING_MM, parameters.CAVITY_DECAY_MM)
        self._cavity_weights = area[self._cavity] / lengths**2
        rows = self.target_laplacian.matrix[self._cavity]
        self._cavity_laplacian = rows[:, self._cavity]
        self._cavity_terms = sparse.diags(self._cavity_weights) @ backing - rows @ sparse.diags(1.0 * ~is_cavity)
        if len(self._cavity):
            self._cavity_system = SparseCholesky(self._cavity_laplacian + sparse.diags(self._cavity_weights))
        self.jaw_weights = self._map_jaw_weights(is_backed)  # (Vt,) of the skin
        # (Vt, 3) from the aligned source to the target's skin
        self.form_offsets = self.map_field(registration.fitted - self.alignment(source.vertices))

    def map_field(self, values: np.ndarray) -> np.ndarray:
        """Return values (Vs, D) on the source as values (Vt, D) on the target. They are zero off its skin."""
        mapped = self._fit(values)
        if len(self._cavity):
            mapped[self._cavity] = self._cavity_system.solve(self._cavity_terms @ mapped)
        return mapped

    def copy_delta(self, source_delta: np.ndarray) -> np.ndarray:
        """Return a delta (Vs, 3) of the source on the target's skin (Vt, 3), rotated and scaled by the alignment."""
        return self.alignment.apply_to_vectors(self.map_field(source_delta))

    def _fit(self, values: np.ndarray) -> np.ndarray:
        """Return the smooth fit (Vt, D) to the matched values. In the cavities it is only harmonic."""
        return self._skin_system.solve(self._data_weights * (self._weights @ values)).astype(float)

    def _map_jaw_weights(self, is_backed: np.ndarray) -> np.ndarray:
        """Map the source's weights. Cavity skin that nothing backs is the jaw's if it is well below the lips."""
        weights = self.map_field(self.source.jaw_weights[:, None])[:, 0]
        if len(self._cavity):
            mouth = MouthFrame.of(self.target)
            heights = mouth.heights(self.target.vertices[self._cavity])
            is_seed = ~is_backed & (np.abs(heights) > parameters.GUM_HEIGHT_MM * mouth.scale)
            stiffness = self._cavity_weights * (is_backed | is_seed) + 1e-6
            forces = self._cavity_terms @ weights + stiffness * (is_seed & (heights < 0))
            solved = SparseCholesky(self._cavity_laplacian + sparse.diags(stiffness)).solve(forces)
            weights[self._cavity] = np.where(is_backed, solved, smoothstep(solved, *parameters.JAW_WEIGHT_RAMP))
        return np.clip(weights, 0, 1)


def _cavities(head: Head) -> np.ndarray:
    """Return the mask (V,) of the skin in the mouth and the eye sockets that is not on the edge of a lip or lid."""
    is_inner = np.zeros(len(head.vertices), bool)
    for rims in filter(None, (head.openings.mouth, *head.openings.eyes)):
        is_inner |= rims.inner
    if not is_inner.any():
        return is_inner
    edges = unique_edges(head.skin)
    lengths = row_norms(head.vertices[edges[:, 0]] - head.vertices[edges[:, 1]]) + 1e-9
    graph = adjacency_matrix(edges, len(is_inner), lengths)
    visible = np.flatnonzero(head.on_skin & (~is_inner | head.outer))
    depth = sparse.csgraph.dijkstra(graph, indices=visible, min_only=True, limit=parameters.LIP_EDGE_MM)
    return is_inner & np.isinf(depth)


def _find_backing(head: Head, cavity: np.ndarray, jaw_weights: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the weights (N, V) of the outer skin across the flesh from each cavity vertex, and which have any (N,).

    Lips may intersect, so rough `jaw_weights` (V,) keep the one from backing the other.
    """
    inward = -head.normals[cavity]
    hits = RayCaster(head.vertices, head.skin).cast(head.vertices[cavity] + parameters.RAY_OFFSET_MM * inward, inward)
    is_cavity = np.zeros(len(head.vertices), bool)
    is_cavity[cavity] = True
    is_backed = (hits.distance < parameters.MAX_FLESH_THICKNESS_MM) & ~is_cavity[hits.points.corners].any(axis=1)
    from_backing = jaw_weights[cavity] - hits.points.interpolate(jaw_weights[:, None])[:, 0]
    is_backed &= np.abs(from_backing) < parameters.MAX_BACKING_JAW_DIFFERENCE
    return (sparse.diags(1.0 * is_backed) @ hits.points.matrix(len(head.vertices))).tocsr(), is_backed


def _at_crop(vertices: np.ndarray) -> np.ndarray:
    """Return weights (V,) that rise to 1 where the head was cut out of a larger mesh, which must not tear there."""
    low, high = parameters.TARGET_BOX_MM
    margin = np.minimum(vertices - low, high - vertices).min(axis=1)
    return smoothstep(margin, parameters.CROP_FADE_MM, 0.0) ** 4
