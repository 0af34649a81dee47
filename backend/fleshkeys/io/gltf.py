"""Read a rig from glTF, GLB or VRM: every mesh of the scene, joined, in world space, with morph targets as shapes."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.data.shape_names import merge_names
from fleshkeys.io.gltf_accessors import append_item
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.io.vrm_shapes import TargetPlace, VrmShapes
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.limits import check_rig_size

RIG_AXES_KEY = "toRigAxes"  # in asset.extras.fleshkeys: the rows of the rotation from the scene to the rig's space

# The modes of a primitive.
_TRIANGLES = 4
_STRIP = 5
_FAN = 6

_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError, struct.error)


@dataclass
class PrimitiveGroup:
    """The primitives of one node that share their vertices, as those of a mesh with several materials may."""

    node: int
    vertex_count: int
    primitives: list[dict[str, Any]] = field(default_factory=list)


def read_gltf(path: Path) -> Rig:
    """Read a rig. Its vertices come in the order of nodes (by index), then of primitives, then of the file."""
    with malformed_as_error():
        file = GltfFile.read(path)
        rig = join_meshes(file)
        return vrm_shapes(file).added_to(rig)


@contextmanager
def malformed_as_error() -> Iterator[None]:
    """Turn what a document that breaks the schema raises into a FleshKeysError."""
    try:
        with np.errstate(all="ignore"):  # Rig reports what is not finite
            yield
    except _MALFORMED as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise FleshKeysError(f"The file is cut short or is not valid glTF ({cause[:120]}). Export it again.") from error


def mesh_nodes(file: GltfFile) -> list[int]:
    return [node for node in _scene_nodes(file) if "mesh" in file.item("nodes", node)]


def primitive_groups(file: GltfFile) -> list[PrimitiveGroup]:
    """Return the scene's blocks of vertices, in the rig's order."""
    return [group for node in mesh_nodes(file) for group in group_primitives(file, node)]


def shape_table(file: GltfFile) -> tuple[tuple[str, ...], dict[int, list[int]]]:
    """Return the names of the rig's shapes and, for each node, the shape of each of its morph targets."""
    nodes = mesh_nodes(file)
    names, shape_indices = merge_names([target_names(file, node) for node in nodes])
    return names, dict(zip(nodes, shape_indices, strict=True))


def vrm_shapes(file: GltfFile) -> VrmShapes:
    names, shapes_by_node = shape_table(file)
    places: dict[tuple[int, int], TargetPlace] = {}
    start = 0
    for node, shapes in shapes_by_node.items():
        rows = slice(start, start + sum(group.vertex_count for group in group_primitives(file, node)))
        places |= {(node, index): TargetPlace(names[shape], rows) for index, shape in enumerate(shapes)}
        start = rows.stop
    return VrmShapes(file, places)


def join_meshes(file: GltfFile) -> Rig:
    """Return the rig whose shapes are the morph targets."""
    world_matrices = node_matrices(file)
    groups = primitive_groups(file)
    vertex_count = sum(group.vertex_count for group in groups)
    corner_count = sum(_corner_count(file, primitive) for group in groups for primitive in group.primitives)
    names, shapes_by_node = shape_table(file)
    check_rig_size(vertex_count, corner_count // 3, len(names))

    vertices = np.empty((vertex_count, 3))
    triangles = [np.empty((0, 3), int)]
    deltas = np.zeros((len(names), vertex_count, 3), np.float32)
    start = 0
    for group in groups:
        span = slice(start, start + group.vertex_count)
        primitive = group.primitives[0]
        to_world = vertex_matrices(file, group, world_matrices)
        linear = to_world[:, :3, :3]
        offset = to_world[:, :3, 3]
        vertices[span] = transform_vectors(linear, file.array(primitive["attributes"]["POSITION"], "VEC3")) + offset
        for shape, target in zip(shapes_by_node[group.node], primitive.get("targets", ()), strict=False):
            if "POSITION" in target:
                deltas[shape, span] = transform_vectors(linear, file.array(target["POSITION"], "VEC3"))
        step = winding(to_world)
        for member in group.primitives:
            triangles.append(start + primitive_triangles(file, member, group.vertex_count)[:, ::step])
        start = span.stop
    return Rig(vertices, np.concatenate(triangles), names, deltas)


def winding(to_world: np.ndarray) -> int:
    """Return the step through a triangle's corners: -1 if the matrices (V, 4, 4) mirror it, which turns it over."""
    return -1 if np.sign(np.linalg.det(to_world[:, :3, :3])).sum() < 0 else 1


def inverse_matrices(matrices: np.ndarray) -> np.ndarray:
    """Invert matrices (V, 3, 3). A node that is hidden by a scale of 0 gets the pseudoinverse."""
    return np.linalg.inv(matrices) if np.linalg.det(matrices).all() else np.linalg.pinv(matrices)


def transform_vectors(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) != len(vectors):
        raise ValueError("a morph target does not have one offset for each vertex")
    return np.einsum("vij,vj->vi", matrices, vectors)


def _traverse(file: GltfFile, roots: list[int]) -> Iterator[tuple[int, int | None]]:
    """Yield each node under the roots with its parent, parents first."""
    seen: set[int] = set()
    stack: list[tuple[int, int | None]] = [(root, None) for root in roots]
    while stack:
        node, parent = stack.pop()
        if node in seen:
            raise ValueError(f"node {node} has two parents")
        seen.add(node)
        yield node, parent
        stack += [(child, node) for child in file.item("nodes", node).get("children", ())]


def _scene_nodes(file: GltfFile) -> list[int]:
    if not file.document.get("scenes"):
        return list(range(len(file.document.get("nodes", ()))))
    roots = file.item("scenes", file.document.get("scene", 0)).get("nodes", [])
    return sorted(node for node, _ in _traverse(file, roots))


def node_matrices(file: GltfFile) -> dict[int, np.ndarray]:
    """Return each node's matrix (4, 4) to the rig's space."""
    root_matrix = _scene_to_rig(file)
    nodes = file.document.get("nodes", ())
    children = {child for node in nodes for child in node.get("children", ())}
    world_matrices: dict[int, np.ndarray] = {}
    for node, parent in _traverse(file, [index for index in range(len(nodes)) if index not in children]):
        parent_matrix = root_matrix if parent is None else world_matrices[parent]
        world_matrices[node] = parent_matrix @ _local_matrix(nodes[node])
    return world_matrices


def _scene_to_rig(file: GltfFile) -> np.ndarray:
    """Undo the turn that stood a rig upright when we wrote it, so that its caches, markers and models still fit."""
    matrix = np.eye(4)
    extras = file.document["asset"].get("extras")
    if isinstance(extras, dict):
        matrix[:3, :3] = extras.get("fleshkeys", {}).get(RIG_AXES_KEY, np.eye(3))
    return matrix


def _local_matrix(node: dict[str, Any]) -> np.ndarray:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    quaternion = np.array(node.get("rotation", (0, 0, 0, 1)), float).reshape(4)
    quaternion /= np.linalg.norm(quaternion)
    cross = np.cross(np.eye(3), quaternion[:3])
    rotation = np.eye(3) + 2 * cross @ (quaternion[3] * np.eye(3) + cross)
    matrix = np.eye(4)
    matrix[:3, :3] = rotation * node.get("scale", 1.0)
    matrix[:3, 3] = node.get("translation", 0.0)
    return matrix


def node_mesh(file: GltfFile, node: int) -> dict[str, Any]:
    return file.item("meshes", file.item("nodes", node)["mesh"])


def unshare_mesh(file: GltfFile, node: int) -> None:
    """Give the node a copy of its mesh, if another node shows the same one."""
    owner = file.item("nodes", node)
    if sum(other.get("mesh") == owner["mesh"] for other in file.document["nodes"]) > 1:
        owner["mesh"] = append_item(file.document, "meshes", deepcopy(node_mesh(file, node)))


def group_primitives(file: GltfFile, node: int) -> list[PrimitiveGroup]:
    groups: dict[tuple[Any, ...], PrimitiveGroup] = {}
    for primitive in node_mesh(file, node)["primitives"]:
        positions = primitive["attributes"].get("POSITION")
        if positions is not None and primitive.get("mode", _TRIANGLES) in (_TRIANGLES, _STRIP, _FAN):
            group = groups.setdefault(
                vertex_key(primitive), PrimitiveGroup(node, file.item("accessors", positions)["count"])
            )
            group.primitives.append(primitive)
    return list(groups.values())


def vertex_key(primitive: dict[str, Any]) -> tuple[Any, ...]:
    """Return what is equal for primitives that share their vertices."""
    return tuple(each.get("POSITION") for each in (primitive["attributes"], *primitive.get("targets", ())))


def target_names(file: GltfFile, node: int) -> list[str]:
    """Return the morph targets' names, from wherever the exporter put them, or else number them."""
    mesh = node_mesh(file, node)
    targets: list[dict[str, Any]] = max((each.get("targets", []) for each in mesh["primitives"]), key=len, default=[])
    listed = (_extra(owner, "targetNames") for owner in (mesh, *mesh["primitives"]))
    names = next(filter(None, listed), None) or _own_names(file, targets)
    prefix = mesh.get("name") or f"node{node}"
    return [str(names[index]) if index < len(names) else f"{prefix}_{index}" for index in range(len(targets))]


def _own_names(file: GltfFile, targets: list[dict[str, Any]]) -> list[str]:
    """Return the names that targets carry themselves (early UniVRM) or on their positions (FBX2glTF), if all differ."""
    names: list[Any] = []
    for target in targets:
        positions = file.item("accessors", target["POSITION"]) if "POSITION" in target else {}
        names.append(_extra(target, "targetName") or _extra(target, "name") or positions.get("name"))
    return names if all(names) and len(set(names)) == len(names) else []


def _extra(owner: dict[str, Any], key: str) -> Any:
    extras = owner.get("extras", owner.get("extra"))
    return extras.get(key) if isinstance(extras, dict) else None


def vertex_matrices(file: GltfFile, group: PrimitiveGroup, world_matrices: dict[int, np.ndarray]) -> np.ndarray:
    """Return each vertex's world matrix (V, 4, 4): its node's, or linear blend skinning in the file's pose."""
    node = file.item("nodes", group.node)
    attributes = group.primitives[0]["attributes"]
    if "skin" not in node or "JOINTS_0" not in attributes:
        return np.broadcast_to(world_matrices[group.node], (group.vertex_count, 4, 4))
    skin = file.item("skins", node["skin"])
    joints = np.array([world_matrices[joint] for joint in skin["joints"]])
    if "inverseBindMatrices" in skin:
        column_major = file.array(skin["inverseBindMatrices"], "MAT4")[: len(joints)].reshape(-1, 4, 4)
        joints = joints @ column_major.swapaxes(1, 2)
    blend = np.zeros((group.vertex_count, 4, 4))
    for key in (key for key in attributes if key.startswith("JOINTS_")):
        weights = file.array(attributes[key.replace("JOINTS", "WEIGHTS")], "VEC4")
        for joint, weight in zip(file.array(attributes[key], "VEC4").T, weights.T, strict=True):
            blend += weight[:, None, None] * joints[np.where(weight > 0, joint, 0)]
    blend[blend[:, 3, 3] == 0] = joints[0]  # a vertex with no weights
    return blend / blend[:, 3:, 3:]


def _corner_count(file: GltfFile, primitive: dict[str, Any]) -> int:
    return file.item("accessors", primitive.get("indices", primitive["attributes"]["POSITION"]))["count"]


def primitive_triangles(file: GltfFile, primitive: dict[str, Any], vertex_count: int) -> np.ndarray:
    corners = np.arange(vertex_count)
    if "indices" in primitive:
        corners = corners[file.array(primitive["indices"], "SCALAR")[:, 0]]
    mode = primitive.get("mode", _TRIANGLES)
    if mode == _TRIANGLES:
        return corners.reshape(-1, 3)
    i = np.arange(len(corners) - 2)
    fan = np.c_[i + 1, i + 2, np.zeros_like(i)]
    strip = np.c_[i, i + 1 + i % 2, i + 2 - i % 2]
    triangles = corners[fan if mode == _FAN else strip]
    has_three_corners = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return triangles[has_three_corners]
