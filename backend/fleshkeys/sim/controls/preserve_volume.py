"""Preserve Volume: measure the tissue's change of volume under a pose, and restore what was lost by swelling the skin.

The change is det F - 1 in each cell of the lattice, as it is fitted to the pose.
"""

from typing import Any, no_type_check

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.hexahedra import deformation_modes
from fleshkeys.fem.hexahedra_simd import vec8i
from fleshkeys.fem.vector_ops import gather_scalar
from fleshkeys.geometry.mesh import smoothstep, vertex_areas, voxel_labels
from fleshkeys.runtime.lazy_scipy import cKDTree
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.surfaces import ContactSurfaces, distance_to_eyes
from fleshkeys.sim.contact.swelling import SwellingWindows, add_swelling, window_translation
from fleshkeys.sim.tissue.model import TissueModel
from fleshkeys.sim.tissue.normals import AreaNormals


@wp.kernel
@no_type_check
def _compute_cell_losses(
    x: wp.array[wp.vec3], cells: wp.array[vec8i], size: float, losses: wp.array[float], figure: wp.array[wp.vec3]
) -> None:
    """Set the fraction of each cell's volume that is lost, and zero the figure."""
    c = wp.tid()
    f, _h = deformation_modes(x, cells[c], size)
    losses[c] = 1.0 - wp.determinant(f)
    if c == 0:
        figure[0] = wp.vec3(0.0)


@wp.kernel
@no_type_check
def _sum_cell_losses(
    row_starts: wp.array[int],
    cells: wp.array[int],
    volumes: wp.array[float],
    cell_losses: wp.array[float],
    total_volume: float,
    losses: wp.array[float],
    figure: wp.array[wp.vec3],
) -> None:
    w = wp.tid()
    loss = gather_scalar(cells, volumes, cell_losses, row_starts[w], row_starts[w + 1])
    losses[w] = loss
    wp.atomic_add(figure, 0, wp.vec3(wp.abs(loss) / total_volume, 0.0, 0.0))


@wp.kernel
@no_type_check
def _compute_dents(
    vertices: wp.array[int],
    pose: wp.array[wp.vec3],
    fitted_skin: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
    dents: wp.array[float],
) -> None:
    """The lattice cannot follow a dent that is finer than its cells, so the volume between the two is lost too."""
    u = wp.tid()
    dents[u] = wp.dot(fitted_skin[u] - pose[vertices[u]], normals[u])


@wp.kernel
@no_type_check
def _translate_windows(
    row_starts: wp.array[int],
    vertices: wp.array[int],
    weights: wp.array[float],
    dents: wp.array[float],
    losses: wp.array[float],
    volume_gradients: wp.array[wp.vec3],
    min_squared_areas: wp.array[float],
    translations: wp.array[wp.vec3],
) -> None:
    w = wp.tid()
    loss = losses[w] + gather_scalar(vertices, weights, dents, row_starts[w], row_starts[w + 1])
    translations[w] = window_translation(loss, volume_gradients[w], min_squared_areas[w])


class VolumePreservation:
    """`preserve_volume` (V,) runs from 0 to 1. It acts on the U vertices that are embedded in the lattice.

    Volume is summed in the W `SwellingWindows` that cover them. `swells` tells whether any of it is restored.
    """

    def __init__(self, head: Head, surfaces: ContactSurfaces, tissue: TissueModel, preserve_volume: np.ndarray) -> None:
        lattice = tissue.lattice
        device = tissue.device
        is_embedded = lattice.vertex_cell >= 0
        vertices = np.flatnonzero(is_embedded)
        self._tissue = tissue
        self.swells = bool(preserve_volume[vertices].any())

        freedom = lattice.fade * smoothstep(distance_to_eyes(head), *parameters.SWELLING_EYE_FADE_MM)
        area = vertex_areas(head.vertices, head.skin)
        windows = SwellingWindows(surfaces, vertices, area, freedom, parameters.TISSUE_SWELLING_RADIUS_MM)
        # A cell's volume counts at the skin nearest to it, and that of the lining at the nearest visible skin.
        to_windows = windows.to_windows @ _to_nearest_visible(surfaces.coordinates[vertices], head.outer[vertices])
        cell_volumes = to_windows @ _cells_to_vertices(lattice)[vertices] @ sparse.diags(tissue.volume)
        self._cell_volumes = sparse.csr_matrix(cell_volumes, dtype=np.float32)  # (W, C) mm³
        if not self.swells:
            return

        self._vertices = to_warp(vertices, int, device)
        self._skin_embedding = Embedding(
            lattice.weights(head.vertices[vertices], lattice.vertex_cell[vertices]), device
        )
        self._normals = AreaNormals(head.skin[is_embedded[head.skin].any(axis=1)], vertices, device)
        self._dents_to_windows = csr_to_warp(to_windows @ sparse.diags(lattice.fade[vertices]), device)
        free_weights = windows.to_windows @ sparse.diags(windows.freedom[:, 0])  # (W, U)
        self._normals_to_windows = Embedding(free_weights, device)
        self._min_squared_areas = to_warp(windows.min_squared_area, float, device)
        restored = free_weights @ sparse.diags(preserve_volume[vertices])
        scatter = sparse.identity(len(head.vertices), format="csc")[:, vertices]
        self._to_vertices = csr_to_warp(sparse.csr_matrix(scatter @ restored.T), device)  # (V, W)

    def record_losses(self, fitted: Any, figure: Any, device: str) -> tuple[list[wp.Launch], Any]:
        """Return the launches that find the volume that each window has lost at the `fitted` nodes, and those (W,) mm³.

        They set the first number of the vec3 array `figure` to the volume error: the sum of the net losses and gains,
        as a fraction of the total volume.
        """
        lattice = self._tissue.lattice
        cells = to_warp(lattice.cells, vec8i, device)
        cell_losses = wp.empty(len(cells), dtype=float, device=device)
        losses = wp.empty(self._cell_volumes.shape[0], dtype=float, device=device)
        cell_volumes = csr_to_warp(self._cell_volumes, device)
        total_volume = max(float(self._tissue.volume.sum()), 1e-9)
        return [
            *record_launch(_compute_cell_losses, len(cells), fitted, cells, float(lattice.size), cell_losses, figure),
            *record_launch(_sum_cell_losses, len(losses), *cell_volumes, cell_losses, total_volume, losses, figure),
        ], losses

    def record_swelling(self, pose: Any, fitted: Any, losses: Any, displacement: Any) -> list[wp.Launch]:
        """Return the launches that add to `displacement` (V,) the swelling that restores the volume of a pose (V,)."""
        vertices = self._vertices
        find_normals, normals = self._normals.record(pose)
        find_skin, fitted_skin = self._skin_embedding.record(fitted)
        find_gradients, volume_gradients = self._normals_to_windows.record(normals)
        dents = wp.empty(len(vertices), dtype=float, device=pose.device)
        translations = wp.empty_like(volume_gradients)
        windows = losses, volume_gradients, self._min_squared_areas, translations
        return [
            *find_normals,
            *find_skin,
            *find_gradients,
            *record_launch(_compute_dents, len(vertices), vertices, pose, fitted_skin, normals, dents),
            *record_launch(_translate_windows, len(losses), *self._dents_to_windows, dents, *windows),
            *record_launch(add_swelling, len(vertices), *self._to_vertices, translations, vertices, displacement),
        ]


def _cells_to_vertices(lattice: Lattice) -> sparse.csr_matrix:
    """Return the matrix (V, C) that distributes each cell's value over the skin nearest to its samples of flesh."""
    flesh = lattice.flesh
    samples = np.flatnonzero(lattice.sample_cell >= 0)
    cell = lattice.sample_cell[samples]
    fractions = 1 / np.bincount(cell)[cell]
    shape = (flesh.skin_weights.shape[0], len(lattice.cells))
    cells_to_skin_samples = sparse.csr_matrix((fractions, (flesh.nearest[samples], cell)), shape)
    return (flesh.skin_weights.T @ cells_to_skin_samples).tocsr()


def _to_nearest_visible(coordinates: np.ndarray, is_visible: np.ndarray) -> sparse.csr_matrix:
    """Return the matrix (U, U) that moves each hidden vertex's value to the visible one nearest in (U, 4)."""
    count = len(coordinates)
    destination = np.arange(count)
    if is_visible.any():
        voxels = voxel_labels(coordinates[is_visible], parameters.VISIBLE_SKIN_SPACING_MM)
        _, first_in_voxel = np.unique(voxels, return_index=True)
        candidates = np.flatnonzero(is_visible)[first_in_voxel]
        _, nearest = cKDTree(coordinates[candidates]).query(coordinates[~is_visible])
        destination[~is_visible] = candidates[nearest]
    return sparse.csr_matrix((np.ones(count), (destination, np.arange(count))), (count, count))
