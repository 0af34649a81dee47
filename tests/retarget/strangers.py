"""Seeded strangers: another person, in another mesh, anywhere in space, with the shapes that they should get."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fleshkeys.formats import load_rig
from fleshkeys.rig.builtin import builtin_head
from fleshkeys.rig.pieces import busiest_sheet, sheets
from fleshkeys.rig.rig import Rig
from fleshkeys.rig.samples import cluster_means, vertex_clusters
from fleshkeys.rig.topology import vertex_areas, voxel_labels
from tools.make_face_relief import random_identity


def ict_stranger(data: Path, seed: int) -> Rig:
    """A random identity of the ICT face model in the folder `data`, with the shapes of its mean head. Skin only."""
    random, rig = np.random.default_rng(seed), load_rig(data / "rigs/ict.npz")
    with np.load(data / "rigs/ict_extras.npz") as extras:
        modes = extras["identity_modes"]
    return _disguised(rig, np.tensordot(random.standard_normal(len(modes)), modes, 1) / 1000, random)


def builtin_stranger(seed: int) -> Rig:
    """A random mix of MakeHuman's identity targets, with the shapes of the built-in head. Skin only."""
    random = np.random.default_rng(seed)
    return _disguised(builtin_head(), random_identity(random), random)


def neutral(rig: Rig) -> Rig:
    """The rig without its shapes."""
    return Rig(rig.vertices, rig.triangles)


def _disguised(rig: Rig, identity: np.ndarray, random: np.random.Generator) -> Rig:
    """The rig's skin plus the offsets `identity` (V, 3): re-meshed, shuffled, scaled, turned and moved. In metres."""
    sheet, triangles = sheets(rig.vertices, rig.triangles)
    skin = triangles[busiest_sheet(rig.vertices, triangles, sheet, rig.shape_deltas)]
    vertices = rig.vertices + identity
    turn = Rotation.random(random_state=random).as_matrix()

    # Connected vertices in one cube of a skew grid become one. The cubes are cut in a pose with the jaw open and the
    # eyes wide, so that lips and lids are never joined.
    parting = np.array([name == "jawOpen" or name.startswith("eyeWide") for name in rig.shape_names], float)
    cubes = voxel_labels((rig.pose(parting) + identity) @ turn, random.uniform(0.002, 0.003))
    clusters = vertex_clusters(skin, cubes)
    means = cluster_means(clusters, vertex_areas(vertices, skin))[0]
    order = random.permutation(means.shape[0])
    triangles = np.argsort(order)[clusters[skin]]
    triangles = random.permutation(triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)])

    linear = random.uniform(0.85, 1.15) * turn.T
    deltas = np.array([means[order] @ delta for delta in rig.shape_deltas])
    return Rig(means[order] @ vertices @ linear + random.normal(0, 0.3, 3), triangles, rig.shape_names, deltas @ linear)
