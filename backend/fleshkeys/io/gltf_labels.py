"""Read what a glTF, GLB or VRM file says of its rig beside the geometry: names and eye joints."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fleshkeys.io.gltf import (
    PrimitiveGroup,
    malformed_as_error,
    mesh_nodes,
    node_matrices,
    primitive_groups,
    primitive_triangles,
)
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.io.vrm import DAMAGED_EXTENSION, humanoid_map
from fleshkeys.protocol.asset_names import VertexNames, concatenate_vertex_names, find_eye_bones, join_vertex_names


@dataclass(frozen=True, eq=False)
class RigLabels:
    """In the space and the vertex order of the rig that `read_gltf` gives."""

    eye_bones: np.ndarray | None = None  # (2, 3) left, then right
    names: tuple[str, ...] = ()
    name_indices: np.ndarray | None = None  # (V,)


def read_gltf_labels(path: Path) -> RigLabels:
    with malformed_as_error():
        file = GltfFile.read(path)
        groups = primitive_groups(file)
        has_several_nodes = len(mesh_nodes(file)) > 1  # the name of an only mesh is the character's, and not a piece's
        names, indices = concatenate_vertex_names([_vertex_names(file, group, has_several_nodes) for group in groups])
        return RigLabels(_eye_bones(file), tuple(names), indices)


def _name(file: GltfFile, kind: str, index: int | None) -> str:
    return "" if index is None else str(file.item(kind, index).get("name", ""))


def _vertex_names(file: GltfFile, group: PrimitiveGroup, with_node_name: bool) -> VertexNames:
    """Name each vertex after its material, its node and mesh, and the joint that has most weight on it."""
    materials = [_name(file, "materials", primitive.get("material")) for primitive in group.primitives]
    material_indices = np.zeros(group.vertex_count, int)
    for index, primitive in enumerate(group.primitives):
        material_indices[primitive_triangles(file, primitive, group.vertex_count)] = index
    kinds: list[VertexNames] = [(materials, material_indices)]

    node = file.item("nodes", group.node)
    if with_node_name:
        for name in (_name(file, "nodes", group.node), _name(file, "meshes", node["mesh"])):
            kinds.append(([name], np.zeros(group.vertex_count, int)))
    attributes = group.primitives[0]["attributes"]
    if "skin" in node and "JOINTS_0" in attributes:
        joints = [_name(file, "nodes", joint) for joint in file.item("skins", node["skin"])["joints"]]
        weights = file.array(attributes["WEIGHTS_0"], "VEC4")
        strongest = file.array(attributes["JOINTS_0"], "VEC4")[np.arange(len(weights)), weights.argmax(axis=1)]
        kinds.append((joints, np.where(weights.any(axis=1), strongest, 0)))
    return join_vertex_names(*kinds)


def _eye_bones(file: GltfFile) -> np.ndarray | None:
    """Return the positions (2, 3) of the eyes of VRM's humanoid map or else of the joints that are named as eyes."""
    matrices = node_matrices(file)
    with suppress(*DAMAGED_EXTENSION):
        bones = humanoid_map(file)
        return np.array([matrices[bones[name]][:3, 3] for name in ("leftEye", "rightEye")])
    joints = [joint for skin in file.document.get("skins", ()) for joint in skin["joints"]]
    eyes = find_eye_bones([_name(file, "nodes", joint) for joint in joints])
    return None if eyes is None else np.array([matrices[joints[eye]][:3, 3] for eye in eyes])
