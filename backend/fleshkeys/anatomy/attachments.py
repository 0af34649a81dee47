"""The points at which the tissue lattice is attached to the bones: clusters of the flesh samples next to bone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.lattice import Lattice
from fleshkeys.anatomy.skull import Skull
from fleshkeys.geometry.sampling import cluster_means


@dataclass(frozen=True, eq=False)
class BoneAttachments:
    """B attachment points in head space: one for each pair of a lattice cell and a bone that it touches."""

    points: np.ndarray  # (B, 3)
    normals: np.ndarray  # (B, 3) of the bone
    area: np.ndarray  # (B,) mm²
    on_jaw: np.ndarray  # (B,) bool
    cell: np.ndarray  # (B,)
    samples_above: sparse.csr_matrix  # (B, S) the skin over each point, as a mean of its samples


def find_bone_attachments(skull: Skull, lattice: Lattice) -> BoneAttachments:
    """Average the interior flesh samples that lie within one sample spacing of a bone, by cell and by bone."""
    flesh = lattice.flesh
    spacing = lattice.size / 2
    cranium_sdf = skull.grid.sample(skull.cranium, flesh.points)
    mandible_sdf = skull.grid.sample(skull.mandible, flesh.points)
    is_interior = np.arange(len(flesh.points)) >= len(flesh.area)
    near_bone = np.maximum(cranium_sdf, mandible_sdf) > -spacing
    samples = np.flatnonzero(is_interior & near_bone & (lattice.sample_cell >= 0))

    sample_keys = 2 * lattice.sample_cell[samples] + (mandible_sdf > cranium_sdf)[samples]
    keys, attachment = np.unique(sample_keys, return_inverse=True)
    means, sample_count = cluster_means(attachment, np.ones(len(attachment)))
    points = means @ flesh.points[samples]
    return BoneAttachments(
        points=points,
        normals=skull.grid.normals(skull.both_bones, points),
        area=sample_count * spacing**2,
        on_jaw=keys % 2 == 1,
        cell=keys // 2,
        samples_above=means @ sparse.identity(len(flesh.area), format="csr")[flesh.nearest[samples]],
    )
