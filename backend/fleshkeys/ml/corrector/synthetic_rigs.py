"""The rigs that the shipped network is trained on: the built-in head, remodelled at random.

They differ in what decides a correction: the size and thickness of lips and lids, how far those gape or overlap at
rest, the room in front of the teeth, the mesh, and how each shape was sculpted.
"""

import numpy as np
from scipy import sparse

from fleshkeys.data import distortions
from fleshkeys.data.builtin import builtin_head, builtin_parts
from fleshkeys.data.identities import random_identity
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import (
    adjacency_matrix,
    edge_ids,
    half_edges,
    index_mask,
    row_norms,
    smoothstep,
    unique_edges,
    vertex_normals,
)
from fleshkeys.ml.corrector import parameters


def synthetic_rig(seed: int) -> Rig:
    """Return a rig in millimetres. The same seed gives the same rig."""
    random = np.random.default_rng(seed)
    rig = builtin_head()
    count = len(rig.vertices)
    parts = {name: index_mask(vertices, count) for name, vertices in builtin_parts().items()}
    plain = 1000 * rig.vertices - distortions.BUILTIN_MOUTH_MM
    on_skin = parts["skin"][rig.triangles[:, 0]]
    skin = rig.triangles[on_skin]
    from_eye = row_norms(np.c_[np.abs(plain[:, 0]), plain[:, 1:]] - distortions.BUILTIN_EYE_MM)

    def happens(name: str) -> bool:
        return random.random() < parameters.REMODELLING_PROBABILITIES[name]

    rest = plain + 1000 * random.uniform(*parameters.IDENTITY_GAINS) * random_identity(random)
    rest -= (rest - plain)[row_norms(plain) < parameters.LIP_REGION_MM].mean(axis=0)
    deltas = _restyle(rig, plain, parts["skin"] * smoothstep(from_eye, *parameters.ORBIT_STYLE_FADE_MM), random)
    near_mouth = parts["skin"] * smoothstep(row_norms(plain), 1.5 * parameters.LIP_REGION_MM, parameters.LIP_REGION_MM)
    jaw = deltas[rig.shape_names.index("jawOpen")]
    rest += _inflate(rest, skin, jaw, near_mouth, random)
    is_teeth = parts["upper_teeth"] | parts["lower_teeth"]
    rest[is_teeth, 1] -= random.uniform(*parameters.TEETH_ADVANCE_MM)

    poses = np.concatenate([[rest], rest + deltas])
    factors = np.exp(random.uniform(*parameters.MOUTH_LOG_SCALES, 3))
    poses = np.array([distortions.scale_mouth(pose, factors) for pose in poses])
    if happens("large eyes"):
        size = random.uniform(*parameters.EYE_SIZES)
        poses = np.array([distortions.enlarge_eyes(pose, size) for pose in poses])
    if happens("muzzle"):
        length = random.uniform(*parameters.MUZZLE_LENGTHS_MM)
        poses = np.array([distortions.pull_muzzle(pose, length) for pose in poses])

    if happens("open rims"):  # the lids end at their margins
        is_lining = (from_eye < distortions.EYE_RADIUS_MM) & (vertex_normals(plain, skin)[:, 1] > 0)
        skin = skin[~is_lining[skin].any(axis=1)]
    values = poses.transpose(1, 0, 2).reshape(count, -1)
    if happens("coarse"):
        kept = int(random.uniform(*parameters.COARSE_FRACTIONS) * len(skin))
        values, skin = distortions.collapse_edges(values, skin, kept, random)
    elif happens("fine"):
        values, skin = _subdivide(values, skin)
    used, triangles = np.unique(np.r_[skin, rig.triangles[~on_skin]], return_inverse=True)
    poses = values[used].reshape(len(used), -1, 3).transpose(1, 0, 2)
    return Rig(poses[0], triangles.reshape(-1, 3), rig.shape_names, poses[1:] - poses[0])


def _restyle(rig: Rig, positions: np.ndarray, freedom: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the shapes (K, V, 3) in mm, each scaled and bent as far as `freedom` (V,) lets a sculptor."""
    deltas = []
    for name, delta in zip(rig.shape_names, 1000 * rig.shape_deltas, strict=True):
        gain = random.uniform(*(parameters.BLINK_GAINS if name.startswith("eye") else parameters.SHAPE_GAINS))
        along = parameters.STYLE_ALONG_MOTION * _smooth_noise(positions, 1, random) * delta
        across = parameters.STYLE_ACROSS_MOTION * _smooth_noise(positions, 3, random) * row_norms(delta)[:, None]
        deltas.append(gain * (delta + freedom[:, None] * (along + across) * (not name.startswith("jaw"))))
    return np.array(deltas)


def _inflate(
    rest: np.ndarray, skin: np.ndarray, jaw: np.ndarray, near_mouth: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return offsets (V, 3) that swell or thin the lips: they overlap or gape at rest, and their corners loop."""
    neighbours = adjacency_matrix(unique_edges(skin), len(rest)) + sparse.identity(len(rest))
    normals = neighbours @ vertex_normals(rest, skin) / np.asarray(neighbours.sum(axis=1))
    mirrored = np.c_[np.abs(rest[:, 0]), rest[:, 1:]] * parameters.INFLATION_FREQUENCY
    amounts = random.uniform(*parameters.INFLATION_MM) + parameters.INFLATION_NOISE_MM * _smooth_noise(
        mirrored, 1, random
    )
    return amounts * near_mouth[:, None] * normals


def _subdivide(values: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each triangle in four and smooth once, much as Loop's scheme does. Return the values and the triangles."""
    first_half_edge, ids = edge_ids(triangles)
    middles = len(values) + ids.reshape(-1, 3)
    values = np.r_[values, values[half_edges(triangles)[first_half_edge]].mean(axis=1)]
    corners = [np.c_[triangles[:, k], middles[:, k], middles[:, k - 1]] for k in range(3)]
    triangles = np.concatenate([middles, *corners])
    neighbours = adjacency_matrix(unique_edges(triangles), len(values)) + 2 * sparse.identity(len(values))
    return neighbours @ values / np.asarray(neighbours.sum(axis=1)), triangles


def _smooth_noise(positions: np.ndarray, channels: int, random: np.random.Generator) -> np.ndarray:
    """Return a sum of random plane waves (V, channels), of unit variance, at positions (V, 3) in mm."""
    count = parameters.STYLE_WAVES
    wave_vectors = random.normal(size=(3, count))
    wavelengths = random.uniform(*parameters.STYLE_WAVELENGTHS_MM, count)
    wave_vectors *= 2 * np.pi / (np.linalg.norm(wave_vectors, axis=0) * wavelengths)
    phases = random.uniform(0, 2 * np.pi, count)
    amplitudes = random.normal(0, (count / 2) ** -0.5, (count, channels))
    return np.sin(positions @ wave_vectors + phases) @ amplitudes
