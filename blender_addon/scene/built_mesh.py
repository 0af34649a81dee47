"""Repeats on a Blender mesh what Build Mouth did to its triangles, so that polygons and attributes are kept."""

from collections import defaultdict

import bmesh
import bpy
import numpy as np

from ..protocol.errors import FleshKeysError
from ..protocol.messages import Message
from .arrays import coordinates, positions, set_coordinates, set_positions
from .head import Head
from .materials import new_material

Corners = list[tuple[int, int]]  # of a new polygon: the old vertex whose corner it takes over, and its own vertex


class MeshEdit:
    """The share of the worker's reply that is about the face object. Its vertices come first, and the new ones last."""

    def __init__(self, head: Head, reply: Message) -> None:
        arrays = reply.arrays
        mesh = head.face.data
        origins = arrays["vertex_origins"]
        is_own = origins < len(mesh.vertices)
        is_new = np.arange(len(origins)) >= reply.fields["old_vertex_count"]
        triangle_count = len(mesh.loop_triangles)
        own_triangles = arrays["triangle_origins"] < triangle_count
        if (
            (~is_own & (is_new | arrays["offsets"].any(axis=1))).any()
            or not is_own[arrays["new_faces"]].all()
            or (~own_triangles).sum() < len(head.triangles) - triangle_count
        ):
            raise FleshKeysError(
                f'The lips and the lids are not all on "{head.face.name}". Make their object the active one or, '
                "if the skin is in several objects, join them."
            )
        self._origins = origins[is_own]
        self._offsets = arrays["offsets"][is_own]
        self._copied = origins[is_new]

        # While the mesh is edited, old vertices keep their indices and new ones follow.
        index = np.where(is_new, len(mesh.vertices) + np.cumsum(is_new) - 1, origins)
        self._old_triangles = head.triangles[:triangle_count]
        self._triangles = np.full_like(self._old_triangles, -1)
        self._triangles[arrays["triangle_origins"][own_triangles]] = index[arrays["triangles"][own_triangles]]
        self._polygon = np.empty(triangle_count, np.int32)
        mesh.loop_triangles.foreach_get("polygon_index", self._polygon)
        self._removed = np.setdiff1d(np.arange(len(mesh.vertices)), origins[~is_new])
        self._new_faces = index[arrays["new_faces"]]
        self._new_materials = arrays["new_materials"]
        self._materials = reply.fields["materials"]

    def apply(self, mesh: bpy.types.Mesh) -> None:
        """Edit a copy of the face's mesh."""
        keys = mesh.shape_keys.key_blocks if mesh.shape_keys else []
        old_positions = positions(mesh)
        old_keys = [coordinates(key.points) for key in keys]
        if not mesh.materials:
            mesh.materials.append(None)
        first_slot = len(mesh.materials)
        for name, *colour, roughness in self._materials:
            mesh.materials.append(new_material(name, (*colour, 1.0), roughness))

        edited = bmesh.new()
        try:
            edited.from_mesh(mesh)
            self._edit(edited, first_slot)
            edited.to_mesh(mesh)
        finally:
            edited.free()
        set_positions(mesh, old_positions[self._origins] + self._offsets)
        for key, points in zip(keys, old_keys, strict=True):
            set_coordinates(key.points, points[self._origins] + self._offsets)
        mesh.update()

    def _edit(self, edited: bmesh.types.BMesh, first_slot: int) -> None:
        edited.verts.index_update()
        vertices = list(edited.verts)
        polygons = list(edited.faces)
        vertices += [edited.verts.new(vertices[origin].co, vertices[origin]) for origin in self._copied]
        changed = np.unique(self._polygon[(self._triangles != self._old_triangles).any(axis=1)])
        for index in changed:
            old = polygons[index]
            loops = {loop.vert.index: loop for loop in old.loops}
            for corners in self._remains(index, list(loops)):
                new = edited.faces.new([vertices[vertex] for _, vertex in corners], old)
                for loop, (origin, _) in zip(new.loops, corners, strict=True):
                    loop.copy_from(loops[origin])
                for loop, (start, _), (end, _) in zip(new.loops, corners, corners[1:] + corners[:1], strict=True):
                    edge = edited.edges.get((vertices[start], vertices[end]))
                    if edge and edge != loop.edge:
                        loop.edge.copy_from(edge)
        for face, material in zip(self._new_faces.tolist(), self._new_materials.tolist(), strict=True):
            new = edited.faces.new([vertices[vertex] for vertex in dict.fromkeys(face)])
            new.material_index = first_slot + material
            new.smooth = True

        old_edges = {edge for index in changed for edge in polygons[index].edges}
        for index in changed:
            edited.faces.remove(polygons[index])
        for edge in old_edges:
            if edge.is_wire:
                edited.edges.remove(edge)
        for index in self._removed:
            edited.verts.remove(vertices[index])

    def _remains(self, polygon: int, outline: list[int]) -> list[Corners]:
        """Return what is left of a polygon with these old vertices: itself, or triangles if a cut passes through it."""
        rows = np.flatnonzero(self._polygon == polygon)
        triangles = [
            list(zip(old, new, strict=True))
            for old, new in zip(self._old_triangles[rows].tolist(), self._triangles[rows].tolist(), strict=True)
            if new[0] >= 0
        ]
        renamed = defaultdict(set)
        for triangle in triangles:
            for old, new in triangle:
                renamed[old].add(new)
        if len(triangles) == len(rows) and all(len(names) == 1 for names in renamed.values()):
            return [[(old, renamed[old].pop()) for old in outline]]
        return triangles
