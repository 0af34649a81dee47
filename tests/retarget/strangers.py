"""Seeded strangers: another person, in another mesh, anywhere in space, with the shapes that they should get."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fleshkeys.anatomy.head import Head
from fleshkeys.formats import load_rig
from fleshkeys.retarget.registration import Registration
from fleshkeys.rig.builtin import builtin_head
from fleshkeys.rig.people import random_identity
from fleshkeys.rig.pieces import busiest_sheet, sheets
from fleshkeys.rig.placement import fit_placement
from fleshkeys.rig.rig import Rig
from fleshkeys.rig.samples import cluster_means, vertex_clusters
from fleshkeys.rig.topology import lengths, vertex_areas, voxel_labels


def ict_stranger(data: Path, seed: int) -> Rig:
    """A random identity of the ICT face model in the folder `data`, with the shapes of its mean head. Skin only."""
    random, rig = np.random.default_rng(seed), load_rig(data / "rigs/ict.npz")
    with np.load(data / "rigs/ict_extras.npz") as extras:
        modes = extras["identity_modes"]
    return _disguised(rig, np.tensordot(random.standard_normal(len(modes)), modes, 1) / 1000, random)


def builtin_stranger(seed: int, strength: float = 0.5) -> Rig:
    """A random mix of MakeHuman's identity targets, with the shapes of the built-in head. Skin only.

    At a strength of 1 it is a caricature. The mix may be a child, so it is brought back to the size of the shapes.
    """
    random, rig = np.random.default_rng(seed), builtin_head()
    person = rig.vertices + strength * random_identity(random)
    person = fit_placement(person, rig.vertices, vertex_areas(rig.vertices, rig.triangles), scaled=True)(person)
    return _disguised(rig, person - rig.vertices, random)


def neutral(rig: Rig) -> Rig:
    """The rig without its shapes."""
    return Rig(rig.vertices, rig.triangles)


def copy_errors(source: Head, truth: Rig, target: Head, fit: Registration) -> tuple[float, float]:
    """Copy the source's shapes through the fit, at the fitted face's size, and compare them with the stranger's own.

    Returns the mean error in mm where either moves the skin by over 1 mm, and the largest error.
    """
    face = vertex_areas(source.vertices, source.skin) * source.outer * (lengths(source.vertices - (0, 50, 40)) < 110)
    back = target.features.to_head.inverse() @ fit_placement(source.vertices, fit.fitted, face, scaled=True)
    made = 1000 * back.turn(np.array([fit.weights @ delta for delta in source.deltas]))[:, target.on_skin]
    true = 1000 * truth.shape_deltas[:, target.kept[target.on_skin]]
    error = lengths(made - true)
    return float(error[np.maximum(lengths(made), lengths(true)) > 1].mean()), float(error.max())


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
