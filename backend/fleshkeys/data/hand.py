"""The built-in hand: MakeHuman's right one with half of its forearm, closed at the cut, for linear blend skinning."""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fleshkeys.data import makehuman
from fleshkeys.geometry.mesh import boundary_edges, unit_vectors
from fleshkeys.runtime.lazy_scipy import Rotation

_VERSION = 2  # of the recipe and the cached file: raise it when either changes
DIGITS = tuple(tuple(f"finger{digit}-{joint}.R" for joint in (1, 2, 3)) for digit in range(1, 6))  # thumb first
_METACARPALS = tuple(f"metacarpal{number}.R" for number in range(1, 5))
BONES = ("lowerarm02.R", "wrist.R", *_METACARPALS, *(bone for digit in DIGITS for bone in digit))


@dataclass(frozen=True, eq=False)
class Hand:
    """A skinned hand in metres. The wrist is at the origin, the fingers point along +Y and the palm faces -Z.

    Its bones are those of BONES, in which a parent comes before its children.
    """

    vertices: np.ndarray  # (V, 3)
    triangles: np.ndarray  # (T, 3), a closed surface
    weights: np.ndarray  # (V, B); each row sums to 1
    heads: np.ndarray  # (B, 3)
    tails: np.ndarray  # (B, 3)
    axes: np.ndarray  # (B, 3, 3), as columns: X is the joint's hinge, and Y runs along the bone
    parents: np.ndarray  # (B,); -1 for the forearm
    fingertips: np.ndarray  # (1, 5), as a Collider takes them

    def skinning_matrices(self, angles: np.ndarray) -> np.ndarray:
        """Return each bone's matrix (..., B, 4, 4) from rest to posed, by forward kinematics.

        The angles (..., B, 3) are XYZ Euler angles in degrees about the bone's own axes. A positive X curls a finger.
        """
        local = Rotation.from_euler("xyz", angles.reshape(-1, 3), degrees=True).as_matrix().reshape(*angles.shape, 3)
        rotations = self.axes @ local @ self.axes.transpose(0, 2, 1)
        matrices = np.tile(np.eye(4), (*angles.shape[:-1], 1, 1))
        matrices[..., :3, :3] = rotations
        matrices[..., :3, 3] = self.heads - np.einsum("...bij,bj->...bi", rotations, self.heads)
        for bone, parent in enumerate(self.parents):
            if parent >= 0:
                matrices[..., bone, :, :] = matrices[..., parent, :, :] @ matrices[..., bone, :, :]
        return matrices

    def pose(self, skinning: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the vertices (V, 3), or the chosen ones, by linear blend skinning with the matrices (B, 4, 4)."""
        blend = (self.weights[chosen] @ skinning[:, :3].reshape(-1, 12)).reshape(-1, 3, 4)
        return np.einsum("vij,vj->vi", blend[..., :3], self.vertices[chosen]) + blend[..., 3]


def builtin_hand() -> Hand:
    """Return the built-in hand. It is derived on first use and kept in the user's cache."""
    sources = (makehuman.BASE_MESH, makehuman.SKELETON, makehuman.SKIN_WEIGHTS)
    keys = [field.name for field in fields(Hand)]
    return Hand(**makehuman.load_or_derive(f"hand-{_VERSION}", sources, _derive_arrays, keys))


def _derive_arrays() -> dict[str, np.ndarray]:
    """Build the fields of a `Hand` from MakeHuman's data files."""
    base = makehuman.read_base_mesh()
    skeleton = json.loads(makehuman.data_file(makehuman.SKELETON).read_bytes())
    bones = [skeleton[name] for name in BONES]
    heads = np.array([_joint_position(base, bone["head"]) for bone in bones])
    tails = np.array([_joint_position(base, bone["tail"]) for bone in bones])
    vertices, triangles, weights = _cut_at_forearm(base, _read_skin_weights(len(base.vertices)), heads[0], tails[0])

    wrist = heads[BONES.index("wrist.R")]
    _, index, middle, _, little = (heads[BONES.index(digit[0])] for digit in DIGITS)  # the knuckles
    distal = unit_vectors(middle - wrist)
    dorsal = unit_vectors(np.cross(little - index, middle - wrist))
    to_hand = np.array([np.cross(distal, dorsal), distal, dorsal])

    # A fingertip is the vertex farthest along the last bone of its digit, among those that mostly follow that bone.
    last_bones = [BONES.index(digit[-1]) for digit in DIGITS]
    along_last_bone = np.where(weights[:, last_bones] > 0.5, vertices @ (tails - heads)[last_bones].T, -np.inf)

    # MakeHuman's own hinges would curl the fingers askew, toward the little one, so only the thumb keeps them.
    directions = unit_vectors(tails - heads)
    makehuman_hinges = _blender_hinges(directions, np.array([bone["roll"] for bone in bones]))
    in_thumb = np.isin(BONES, DIGITS[0])
    hinges = np.where(in_thumb[:, None], makehuman_hinges, unit_vectors(np.cross(dorsal, directions)))
    return {
        "vertices": (vertices - wrist) @ to_hand.T,
        "triangles": triangles.astype(np.int32),
        "weights": weights,
        "heads": (heads - wrist) @ to_hand.T,
        "tails": (tails - wrist) @ to_hand.T,
        "axes": to_hand @ np.stack([hinges, directions, np.cross(hinges, directions)], axis=2),
        "parents": np.array([-1, *(BONES.index(bone["parent"]) for bone in bones[1:])], np.int32),
        "fingertips": along_last_bone.argmax(axis=0)[None].astype(np.int32),
    }


def _joint_position(base: makehuman.BaseMesh, end: dict[str, Any]) -> np.ndarray:
    """Return the position (3,) of a bone's head or tail, from its entry in the skeleton's file."""
    if "cube_name" in end:
        return base.joint(end["cube_name"].removeprefix("joint-"))
    return base.vertices[end["vertex_indices"]].mean(axis=0)


def _read_skin_weights(vertex_count: int) -> np.ndarray:
    """Read the skinning weights (V, B) of BONES over the whole body. The forearm's two bones are merged into one."""
    by_bone = json.loads(makehuman.data_file(makehuman.SKIN_WEIGHTS).read_bytes())["weights"]
    weights = np.zeros((vertex_count, len(BONES)))
    for bone, name in (*enumerate(BONES), (0, "lowerarm01.R")):
        vertices, values = np.array(by_bone[name]).T
        weights[vertices.astype(int), bone] += values
    return weights


def _cut_at_forearm(
    base: makehuman.BaseMesh, weights: np.ndarray, cut: np.ndarray, wrist: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vertices (V, 3), triangles (T, 3) and weights (V, B) of the arm beyond the point `cut` (3,).

    The boundary is projected onto the cutting plane and closed by a triangle fan.
    """
    axis = unit_vectors(wrist - cut)
    body = base.groups["body"]
    beyond_cut = ((base.vertices - cut) @ axis)[body].min(axis=1) > 0
    on_arm = (weights.sum(axis=1) > 0.5)[body].all(axis=1)
    kept, quads = np.unique(body[beyond_cut & on_arm], return_inverse=True)
    vertices = base.vertices[kept]
    weights = weights[kept] / weights[kept].sum(axis=1, keepdims=True)
    triangles = makehuman.split_quads(vertices, quads.reshape(-1, 4))

    edges = boundary_edges(triangles)
    boundary = edges[:, 0]
    vertices[boundary] -= np.outer((vertices[boundary] - cut) @ axis, axis)
    fan_centre = vertices[boundary].mean(axis=0)
    fan = np.c_[edges[:, ::-1], np.full(len(edges), len(vertices))]
    return np.r_[vertices, [fan_centre]], np.r_[triangles, fan], np.r_[weights, weights[boundary[:1]]]


def _blender_hinges(directions: np.ndarray, rolls: np.ndarray) -> np.ndarray:
    """Return each bone's X axis (B, 3) by Blender's convention, from its direction (B, 3) and roll (B,) in radians.

    The frame is the shortest rotation of Y onto the bone, followed by the roll about the bone.
    """
    swing_vectors = unit_vectors(np.cross((0.0, 1.0, 0.0), directions)) * np.arccos(directions[:, 1:2])
    swing = Rotation.from_rotvec(swing_vectors)
    twist = Rotation.from_rotvec(directions * rolls[:, None])
    return (twist * swing).apply((1.0, 0.0, 0.0))
