"""The part of the lattice that is solved for a touch: the cells around a few of the skin's fixed patches.

Making a region costs as much as several frames, so the last few are kept. A region depends on its patches alone, so
keeping it changes the time and not the answer.
"""

from typing import no_type_check

import numpy as np

from fleshkeys.fem.solver import TotalEnergy, minimise_energy
from fleshkeys.fem.vector_ops import gather
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.runtime.lazy_scipy import cdist
from fleshkeys.runtime.warp_setup import csr_to_warp, record_launch, to_warp, wp
from fleshkeys.sim.tissue.region import TissueRegion
from fleshkeys.sim.touch.loads import SpringLoads, Springs
from fleshkeys.sim.touch.model import TouchModel, UntouchedPose
from fleshkeys.sim.touch.parameters import (
    KEPT_REGIONS,
    MAX_ITERATIONS,
    MIN_SPRING_CAPACITY,
    PATCH_COVER_MM,
    PATCH_MEMORY_MM,
    REGION_RADIUS_MM,
    TOLERANCE_MM,
)

Patches = frozenset[int]


@wp.kernel
@no_type_check
def _compute_normals(
    row_starts: wp.array[int],
    nodes: wp.array[int],
    weights: wp.array[float],
    x: wp.array[wp.vec3],
    normals: wp.array[wp.vec3],
) -> None:
    """The CSR matrix has every sample's first tangent, and then every sample's second."""
    s = wp.tid()
    t = s + normals.shape[0]
    first = gather(nodes, weights, x, row_starts[s], row_starts[s + 1])
    second = gather(nodes, weights, x, row_starts[t], row_starts[t + 1])
    normals[s] = wp.normalize(wp.cross(first, second))


class ActiveRegion:
    """The cells around some patches, with M `nodes` and R `samples`. It holds buffers, so it belongs to one thread."""

    def __init__(self, model: TouchModel, patches: Patches) -> None:
        tissue = model.tissue
        centres = model.patch_centres[sorted(patches)]
        self._tissue = TissueRegion(tissue, cdist(tissue.lattice.centres, centres).min(axis=1) < REGION_RADIUS_MM)
        self.nodes = self._tissue.nodes
        self.samples = np.flatnonzero(self._tissue.cells[model.sample_cells])
        self.has_sample = self._tissue.cells[model.sample_cells]  # (S,)
        self.to_samples = tissue.sample_embedding[self.samples][:, self.nodes].astype(np.float32)  # (R, M)
        self.to_vertices = tissue.vertex_embedding[:, self.nodes].astype(np.float32)  # (V, M)

        tangents = model.tangent_matrix[np.r_[self.samples, self.samples + len(model.rest_samples)]][:, self.nodes]
        self._x = np.zeros((len(self.nodes), 3), np.float32)
        self._normals = np.zeros((len(self.samples), 3), np.float32)
        arrays = *csr_to_warp(tangents), to_warp(self._x, wp.vec3), to_warp(self._normals, wp.vec3)
        (self._find_normals,) = record_launch(_compute_normals, len(self.samples), *arrays)

        row_of_node = np.full(len(tissue.lattice.nodes), -1)
        row_of_node[self.nodes] = np.arange(len(self.nodes))
        self._embedding = model.embedded_points, to_warp(row_of_node, int, tissue.device)
        self._device = tissue.device
        self._loaded: tuple[SpringLoads, TotalEnergy] | None = None
        self._pose_nodes: np.ndarray | None = None

    def solve(self, pose: UntouchedPose, displacements: np.ndarray, groups: list[Springs]) -> np.ndarray:
        """Return the nodes' displacements (M, 3) from a pose in equilibrium with springs, given those at the start."""
        if self._pose_nodes is not pose.nodes:
            self._pose_nodes = pose.nodes
            self._elasticity = self._tissue.energy_about(pose.nodes, pose.jaw)
            self._rest_nodes = pose.nodes.take(self.nodes, axis=0).astype(np.float32)
            self._rest_normals = self._normals_at(self._rest_nodes).copy()
        count = sum(len(group.points) for group in groups)
        if self._loaded is None or count > self._loaded[0].capacity:
            loads = SpringLoads(
                *self._embedding, len(self.nodes), max(3 * count // 2, MIN_SPRING_CAPACITY), self._device
            )
            self._loaded = loads, self._elasticity.with_terms(loads)
        loads, energy = self._loaded
        start = self._rest_nodes + displacements
        loads.set(groups, start)
        return minimise_energy(energy, self._tissue.factor, start, TOLERANCE_MM, MAX_ITERATIONS).x - self._rest_nodes

    def normal_changes(self, displacements: np.ndarray) -> np.ndarray:
        """Return how the samples' unit normals (R, 3) change, for displacements (M, 3) from the last solve's pose."""
        return self._normals_at(self._rest_nodes + displacements) - self._rest_normals

    def _normals_at(self, nodes: np.ndarray) -> np.ndarray:
        self._x[:] = nodes
        self._find_normals.launch()
        return self._normals


def region_of(model: TouchModel, patches: Patches) -> ActiveRegion:
    """Return this thread's region around some patches."""
    kept = model.kept_regions
    kept[patches] = kept.pop(patches, None) or ActiveRegion(model, patches)
    if len(kept) > KEPT_REGIONS:
        del kept[next(iter(kept))]
    region: ActiveRegion = kept[patches]
    return region


def covering_patches(model: TouchModel, touched: np.ndarray, last: Patches) -> Patches:
    """Return patches that cover the `touched` samples: the `last` ones if they will do.

    Otherwise those of them stay that are still near, so that moved flesh does not drop out and jump back.
    """
    points = model.rest_samples[touched]
    kept = np.array(sorted(last), int)
    distances = cdist(points, model.patch_centres[kept])
    is_uncovered = ~(distances < PATCH_COVER_MM).any(axis=1)
    if not is_uncovered.any():
        return last
    patches = set(kept[(distances < PATCH_MEMORY_MM).any(axis=0)].tolist())
    while is_uncovered.any():
        uncovered = points[is_uncovered]
        most_central = uncovered[row_norms(uncovered - uncovered.mean(axis=0)).argmin()]
        patch = int(row_norms(model.patch_centres - most_central).argmin())
        patches.add(patch)
        is_uncovered &= row_norms(points - model.patch_centres[patch]) >= PATCH_COVER_MM
    return frozenset(patches)
