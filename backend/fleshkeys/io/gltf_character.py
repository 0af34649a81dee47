"""A whole glTF scene, written again with a rig's shapes or with an animation, and otherwise as it was."""

import os
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from fleshkeys.data.appearance.head import appearance_of
from fleshkeys.data.rig import Rig
from fleshkeys.data.shape_names import unique_name
from fleshkeys.geometry.morph_normals import shading_normals
from fleshkeys.io.files import errors_naming_file, require_existing
from fleshkeys.io.glb import GlbWriter, embed_images, write_glb
from fleshkeys.io.gltf import (
    RIG_AXES_KEY,
    join_meshes,
    malformed_as_error,
    mesh_nodes,
    node_matrices,
    shape_table,
    vrm_shapes,
)
from fleshkeys.io.gltf_accessors import add_attribute, add_indices
from fleshkeys.io.gltf_appearance import add_appearance
from fleshkeys.io.gltf_file import MAX_BYTES, GltfFile
from fleshkeys.io.gltf_remeshing import Remeshing, remesh
from fleshkeys.io.gltf_targets import MorphedMesh, add_weights_animation
from fleshkeys.io.vrm import has_vrm_extension
from fleshkeys.protocol.errors import FleshKeysError

MAX_GLB_FRAMES = 1_000  # the animation holds a weight for every frame at every frame

_BYTES_PER_DELTA = 24  # a position and a normal


class GltfCharacter:
    """It can be written once. `order` (N,) gives the rig's vertex for each vertex of the file."""

    def __init__(self, file: GltfFile, order: np.ndarray | None = None, warnings: Sequence[str] = ()) -> None:
        self.file = file
        self.stored = join_meshes(file)
        self.order = np.arange(len(self.stored.vertices)) if order is None else order
        self.warnings = list(warnings)
        self._resolution = np.finfo(np.float32).eps * np.abs(self.stored.vertices).max()

    @staticmethod
    def read(path: str | os.PathLike[str], rig: Rig, remeshing: Remeshing | None = None) -> "GltfCharacter":
        """Read the file that the rig came from, by way of `remeshing` if there is one."""
        with errors_naming_file(path), malformed_as_error():
            file = GltfFile.read(require_existing(path))
            if not np.array_equal(join_meshes(file).vertices, (remeshing.original if remeshing else rig).vertices):
                raise FleshKeysError("The file changed while the job ran. Run it again.")
            warnings = embed_images(file)
            if file.compressions:
                warnings.append(
                    f"The output is not compressed, though {Path(path).name} is. Compress it as a last step."
                )
            return GltfCharacter(file, remesh(file, remeshing) if remeshing else None, warnings)

    @staticmethod
    def bare(rig: Rig, to_y_up: np.ndarray) -> "GltfCharacter":
        """One mesh of the rig's neutral, turned by the rotation `to_y_up` (3, 3), which reading the file undoes."""
        extras = {"fleshkeys": {RIG_AXES_KEY: to_y_up.T.tolist()}}
        file = GltfFile({"asset": {"version": "2.0", "generator": "FleshKeys", "extras": extras}})
        vertices = rig.vertices @ to_y_up.T
        attributes = {
            "POSITION": add_attribute(file, vertices),
            "NORMAL": add_attribute(file, shading_normals(vertices, rig.triangles)),
        }
        primitive = {"attributes": attributes, "indices": add_indices(file, rig.triangles)}
        if appearance := appearance_of(rig):
            add_appearance(file, primitive, appearance)
        file.document |= {
            "scene": 0,
            "scenes": [{"nodes": [0]}],
            "nodes": [{"name": "Face", "mesh": 0}],
            "meshes": [{"name": "Face", "primitives": [primitive]}],
        }
        return GltfCharacter(file)

    def write_shapes(self, path: str | os.PathLike[str], rig: Rig) -> None:
        """Give the file the rig's shapes. Targets that already are such a shape are not touched.

        A VRM's expression whose shape has changed gets targets of its own, since others may play those that it had.
        """
        old_names, shapes_by_node = shape_table(self.file)
        expressions = vrm_shapes(self.file)
        old = expressions.added_to(self.stored)
        old_deltas = dict(zip(old.shape_names, old.shape_deltas, strict=True))
        written = {
            name: delta
            for name, delta in zip(rig.shape_names, rig.shape_deltas, strict=True)
            if name not in old_deltas or not np.array_equal(delta[self.order], old_deltas[name])
        }
        added: dict[str, list[tuple[int, int]]] = {}  # the node and the index of each shape's new targets
        with write_glb(path, self.file) as writer, malformed_as_error():
            meshes = self._meshes(writer)
            face = self._most_moved(meshes, rig)
            for mesh in meshes:
                rows = self.order[mesh.span]
                indices = {old_names[shape]: index for index, shape in enumerate(shapes_by_node[mesh.node])}
                for name in reversed(indices):
                    if name not in rig.shape_names:
                        mesh.remove_target(indices[name])
                for name, delta in written.items():
                    offsets = self._without_noise(delta[rows])
                    is_blend = name in expressions.blends
                    if name in indices and not is_blend:
                        if not np.array_equal(delta[rows], old_deltas[name][mesh.span]):
                            mesh.set_target(indices[name], offsets)
                    elif offsets.any() or (mesh is face and (is_blend or name not in old_deltas)):
                        # The face lists even a shape that moves nothing.
                        index = mesh.add_target(unique_name(name, old_names) if is_blend else name, offsets)
                        added.setdefault(name, []).append((mesh.node, index))
                mesh.finish()
            expressions.bind(written, added)

    def write_frames(
        self, path: str | os.PathLike[str], neutral: np.ndarray, frames: Iterable[np.ndarray], times: np.ndarray
    ) -> None:
        """Stream frames, each (V, 3), as morph targets that a new animation shows at `times` (F,) seconds."""
        _check_cache_size(len(times), len(self.order))
        take, prefix = self._unused_take_name()
        with write_glb(path, self.file) as writer:
            meshes = self._meshes(writer)
            targets: dict[MorphedMesh, dict[int, int]] = {}  # the target of each frame
            frame_count = 0
            for frame_count, frame in enumerate(frames, 1):
                offsets = self._without_noise((frame - neutral)[self.order])
                name = f"{prefix}{frame_count - 1:04}"
                # One mesh has a target for every frame, even if nothing moves.
                first = next(iter(targets), None) or max(meshes, key=lambda mesh: _motion(mesh, offsets))
                for mesh in meshes:
                    if mesh is first or offsets[mesh.span].any():
                        targets.setdefault(mesh, {})[frame_count - 1] = mesh.add_target(name, offsets[mesh.span])
            if frame_count != len(times):
                raise FleshKeysError(
                    f"There are {frame_count} frames and {len(times)} times. Give a time for each frame."
                )
            weights = {}
            for mesh, shown in targets.items():
                with malformed_as_error():
                    mesh.finish()
                weights[mesh.node] = np.zeros((len(times), len(mesh.names)), np.float32)
                weights[mesh.node][list(shown), list(shown.values())] = 1
            add_weights_animation(writer, take, times, weights)

    def write_weights(self, path: str | os.PathLike[str], weights: np.ndarray, times: np.ndarray) -> None:
        """Add an animation of the file's own shapes, with weights (F, K) at `times` (F,) seconds."""
        _, shapes_by_node = shape_table(self.file)
        take, _ = self._unused_take_name()
        with write_glb(path, self.file) as writer:
            curves = {node: weights[:, shapes] for node, shapes in shapes_by_node.items() if shapes}
            add_weights_animation(writer, take, times, curves)

    def _meshes(self, writer: GlbWriter) -> list[MorphedMesh]:
        world_matrices = node_matrices(self.file)
        meshes: list[MorphedMesh] = []
        for node in mesh_nodes(self.file):
            start = meshes[-1].span.stop if meshes else 0
            meshes.append(MorphedMesh(self.file, writer, node, start, world_matrices))
        return meshes

    def _most_moved(self, meshes: list[MorphedMesh], rig: Rig) -> MorphedMesh:
        """Return the mesh that most of the shapes move."""
        is_moved = rig.shape_deltas.any(axis=2)[:, self.order]
        return max(meshes, key=lambda mesh: (is_moved[:, mesh.span].any(axis=1).sum(), is_moved[:, mesh.span].sum()))

    def _without_noise(self, offsets: np.ndarray) -> np.ndarray:
        """Zero the offsets (N, 3) that single precision would lose when it adds them to the positions."""
        return np.where((np.abs(offsets) <= self._resolution).all(axis=1, keepdims=True), 0, offsets)

    def _unused_take_name(self) -> tuple[str, str]:
        """Return a name for an animation, and a start for its targets' names, that the file does not have yet."""
        animations = [animation.get("name") for animation in self.file.document.get("animations", ())]
        for number in count(1):
            take, prefix = ("Take", "frame_") if number == 1 else (f"Take {number}", f"take{number}_frame_")
            if take not in animations and not any(name.startswith(prefix) for name in self.stored.shape_names):
                break
        return take, prefix


def is_vrm(path: str | os.PathLike[str]) -> bool:
    with errors_naming_file(path), malformed_as_error():
        return has_vrm_extension(GltfFile.read(require_existing(path)))


def _motion(mesh: MorphedMesh, offsets: np.ndarray) -> tuple[int, int]:
    """A key that is largest for the mesh that moves most or, if none does, that has most targets."""
    return np.count_nonzero(offsets[mesh.span]), len(mesh.names)


def _check_cache_size(frames: int, vertices: int) -> None:
    if frames > MAX_GLB_FRAMES:
        raise FleshKeysError(
            f"The take has {frames:,} frames, and a GLB cache holds at most {MAX_GLB_FRAMES:,}. "
            "Write .pc2 or .mdd, or lower the frame rate."
        )
    if _BYTES_PER_DELTA * vertices * (frames + 1) > MAX_BYTES:
        raise FleshKeysError(
            f"{frames:,} morph targets of {vertices:,} vertices could pass a GLB's limit of 2 GB. "
            "Use fewer frames, or another format."
        )
