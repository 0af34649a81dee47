"""Carry a change of topology into a glTF file. Each vertex takes the UVs, skin weights and targets of an old one."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import unit_vectors
from fleshkeys.geometry.morph_normals import shading_normals
from fleshkeys.io.gltf import (
    PrimitiveGroup,
    group_primitives,
    inverse_matrices,
    mesh_nodes,
    node_matrices,
    node_mesh,
    primitive_groups,
    primitive_triangles,
    transform_vectors,
    unshare_mesh,
    vertex_key,
    vertex_matrices,
    winding,
)
from fleshkeys.io.gltf_accessors import add_attribute, add_deltas, add_indices, append_item
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.runtime.lazy_scipy import cKDTree

_MORPHED_ATTRIBUTES = ("POSITION", "NORMAL", "TANGENT")
_INHERITED_ATTRIBUTES = ("JOINTS_", "WEIGHTS_", "TEXCOORD_")  # by new faces, which the skin's colours would tint


@dataclass(frozen=True)
class PlainMaterial:
    name: str
    colour: tuple[float, float, float]  # linear
    roughness: float


@dataclass(frozen=True, eq=False)
class Remeshing:
    """A rig that was made from another. The old triangles that remain come first, with their corners in order."""

    original: Rig
    rig: Rig
    vertex_origins: np.ndarray  # (V,) the old vertex that each one is like
    triangle_origins: np.ndarray  # (S,) the old triangle that each of the first S is
    new_materials: np.ndarray  # (T - S,) for each new triangle, an index into `materials`
    materials: Sequence[PlainMaterial]


def remesh(file: GltfFile, change: Remeshing) -> np.ndarray:
    """Edit the file of the original. Return, for each vertex that it then has, the vertex of the new rig."""
    return _Remesher(file, change).run()


class _Remesher:
    def __init__(self, file: GltfFile, change: Remeshing) -> None:
        self._file = file
        self._change = change
        self._world_matrices = node_matrices(file)
        self._normals = shading_normals(change.rig.vertices, change.rig.triangles)
        self._materials: dict[int, int] = {}
        self._rig_vertices: dict[tuple[int, Any], np.ndarray] = {}  # of each group, by node and vertex key

    def run(self) -> np.ndarray:
        file = self._file
        first_vertex = 0
        first_triangle = 0
        for node in mesh_nodes(file):
            replacements: dict[int, list[dict[str, Any]]] = {}  # by the identity of an old primitive
            additions = []
            for group in group_primitives(file, node):
                counts = [len(primitive_triangles(file, each, group.vertex_count)) for each in group.primitives]
                bounds = first_triangle + np.cumsum([0, *counts])
                old = np.arange(first_vertex, first_vertex + group.vertex_count)
                replacements |= self._edited_primitives(group, old, bounds)
                additions += self._new_primitives(group, old)
                first_vertex += group.vertex_count
                first_triangle = bounds[-1]
            if replacements or additions:
                kept = [
                    new for each in node_mesh(file, node)["primitives"] for new in replacements.get(id(each), [each])
                ]
                unshare_mesh(file, node)
                node_mesh(file, node)["primitives"] = deepcopy(kept + additions)
        keys = [(group.node, vertex_key(group.primitives[0])) for group in primitive_groups(file)]
        return np.concatenate([self._rig_vertices[key] for key in keys])

    def _edited_primitives(
        self, group: PrimitiveGroup, old: np.ndarray, bounds: np.ndarray
    ) -> dict[int, list[dict[str, Any]]]:
        """Return what replaces each primitive, or nothing if the group is as it was.

        old: (N,) the group's vertices in the original. bounds: where the triangles of each primitive start, and end.
        """
        change = self._change
        origins = change.triangle_origins
        rows = [np.flatnonzero((origins >= start) & (origins < stop)) for start, stop in pairwise(bounds)]
        used = np.unique(change.rig.triangles[np.concatenate(rows)])
        donors = change.vertex_origins[used]
        is_whole = sum(map(len, rows)) == bounds[-1] - bounds[0] and len(np.unique(donors)) == len(used)
        if is_whole and np.array_equal(change.rig.vertices[used], change.original.vertices[donors]):
            remaining, first_copies = np.unique(change.vertex_origins, return_index=True)
            in_rig = np.zeros(len(change.original.vertices), int)
            in_rig[remaining] = first_copies
            self._rig_vertices[group.node, vertex_key(group.primitives[0])] = in_rig[old]
            return {}
        replacements: dict[int, list[dict[str, Any]]] = {id(primitive): [] for primitive in group.primitives}
        if len(used):
            block = _VertexBlock(self._file, group, self._world_matrices, change.rig.vertices[used], donors - old[0])
            for primitive, kept in zip(group.primitives, rows, strict=True):
                if len(kept):
                    triangles = np.searchsorted(used, change.rig.triangles[kept])
                    edited = block.edited_primitive(primitive, triangles)
                    self._rig_vertices[group.node, vertex_key(edited)] = used
                    replacements[id(primitive)].append(edited)
        return replacements

    def _new_primitives(self, group: PrimitiveGroup, old: np.ndarray) -> list[dict[str, Any]]:
        """Return a primitive for each material of the new triangles whose first corner is like one of the group's."""
        change = self._change
        triangles = change.rig.triangles[len(change.triangle_origins) :]
        is_here = np.isin(change.vertex_origins[triangles[:, 0]], old)
        primitives = []
        for material in np.unique(change.new_materials[is_here]).tolist():
            used, corners = np.unique(triangles[is_here & (change.new_materials == material)], return_inverse=True)
            origins = change.vertex_origins[used]
            donors = origins - old[0]
            is_foreign = ~np.isin(origins, old)  # where a lining runs across the border of two groups
            if is_foreign.any():
                _, donors[is_foreign] = cKDTree(change.original.vertices[old]).query(
                    change.original.vertices[origins[is_foreign]]
                )
            block = _VertexBlock(self._file, group, self._world_matrices, change.rig.vertices[used], donors)
            primitive = block.new_primitive(group.primitives[0], corners.reshape(-1, 3), self._normals[used])
            self._rig_vertices[group.node, vertex_key(primitive)] = used
            primitives.append(primitive | {"material": self._material(material)})
        return primitives

    def _material(self, index: int) -> int:
        if index not in self._materials:
            document = self._file.document
            plain = self._change.materials[index]
            surface = {"baseColorFactor": [*plain.colour, 1], "metallicFactor": 0, "roughnessFactor": plain.roughness}
            material = {"name": plain.name, "pbrMetallicRoughness": surface}
            self._materials[index] = append_item(document, "materials", material)
            vrm = document.get("extensions", {}).get("VRM", {})
            if "materialProperties" in vrm:  # VRM 0.x has an entry for each material
                tables = ("floatProperties", "vectorProperties", "textureProperties", "keywordMap", "tagMap")
                entry = {"name": plain.name, "shader": "VRM_USE_GLTFSHADER", "renderQueue": -1}
                vrm["materialProperties"].append(entry | {table: {} for table in tables})
        return self._materials[index]


class _VertexBlock:
    """Vertices at `points` (N, 3) in the rig's space, which are otherwise like the `donors` (N,) of a group."""

    def __init__(
        self,
        file: GltfFile,
        group: PrimitiveGroup,
        world_matrices: dict[int, np.ndarray],
        points: np.ndarray,
        donors: np.ndarray,
    ) -> None:
        self._file = file
        self._donors = donors
        self._copies: dict[int, int] = {}  # by the old accessor, so that primitives go on sharing their vertices
        to_world = vertex_matrices(file, group, world_matrices)
        self._winding = winding(to_world)
        self._linear = to_world[donors, :3, :3]
        local = transform_vectors(inverse_matrices(self._linear), points - to_world[donors, :3, 3])
        self._positions = add_attribute(file, local)

    def edited_primitive(self, old: dict[str, Any], triangles: np.ndarray) -> dict[str, Any]:
        attributes = {name: self._attribute(index) for name, index in old["attributes"].items() if name != "POSITION"}
        kept = {key: value for key, value in old.items() if key != "mode"}
        return kept | self._primitive(old, attributes, triangles, _MORPHED_ATTRIBUTES)

    def new_primitive(self, like: dict[str, Any], triangles: np.ndarray, normals: np.ndarray) -> dict[str, Any]:
        """`normals` (N, 3) are in the rig's space."""
        names = [name for name in like["attributes"] if name.startswith(_INHERITED_ATTRIBUTES)]
        attributes = {name: self._attribute(like["attributes"][name]) for name in names}
        local_normals = unit_vectors(transform_vectors(self._linear.swapaxes(1, 2), normals))
        attributes["NORMAL"] = add_attribute(self._file, local_normals)
        return self._primitive(like, attributes, triangles, ("POSITION",))

    def _primitive(
        self, old: dict[str, Any], attributes: dict[str, int], triangles: np.ndarray, morphed: Sequence[str]
    ) -> dict[str, Any]:
        primitive: dict[str, Any] = {
            "attributes": {"POSITION": self._positions, **attributes},
            "indices": add_indices(self._file, triangles[:, :: self._winding]),
        }
        if old.get("targets"):
            primitive["targets"] = [
                {name: self._deltas(target[name]) for name in morphed if target.get(name, -1) >= 0}
                for target in old["targets"]
            ]
        return primitive

    def _attribute(self, index: int) -> int:
        if index not in self._copies:
            accessor = self._file.item("accessors", index)
            values = self._file.stored_array(index, accessor["type"])[self._donors]
            self._copies[index] = add_attribute(self._file, values, accessor.get("normalized", False))
        return self._copies[index]

    def _deltas(self, index: int) -> int:
        if index not in self._copies:
            self._copies[index] = add_deltas(self._file, self._file.array(index, "VEC3")[self._donors])
        return self._copies[index]
