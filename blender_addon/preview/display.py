"""Shows a result in the viewport by writing to the depsgraph's evaluated mesh, never to the artist's data.

Blender rebuilds an evaluated mesh whenever it evaluates the object. It is not saved, not in the undo history and not
what a render uses, yet it has the artist's materials.

GPU Subdivision draws from a coarse mesh that Python cannot reach. There, the result is written to the evaluated copy of
the basis instead, and the evaluated mesh is built again from that.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import bpy
import numpy as np
from mathutils.bvhtree import BVHTree

from ..redraw import redraw_viewports
from ..scene.arrays import coordinates, positions, rest_coordinates, set_coordinates, set_positions, transform_points
from ..scene.manifest import read_manifest
from ..scene.mirror import Mirror
from ..scene.modifiers import find_cache_modifier, is_deformer, split_stack


class Display:
    """Reads and overwrites the evaluated mesh of one object, in the viewport's depsgraph."""

    def __init__(self, obj: bpy.types.Object, mirror: Mirror | None = None) -> None:
        self._object = obj
        self._mirror = mirror
        self._written: np.ndarray | None = None  # the positions that `show` wrote, until Blender replaces them
        self._unmodified = np.zeros((0, 3), np.float32)  # those that Blender had evaluated
        self._shown_points = self._unmodified  # the last argument of `show`
        self._is_rebuilt = False  # whether the evaluated mesh may be one that `show` built

    def pose(self, depsgraph: bpy.types.Depsgraph) -> np.ndarray:
        """Return the positions (V, 3) before the late modifiers, without our cache, corrective keys or preview."""
        obj = self._object
        evaluated = obj.evaluated_get(depsgraph)
        key_names = read_manifest(obj).names
        _, late = split_stack(obj)
        modifier_names = _enabled_names(evaluated, [*late, find_cache_modifier(obj)])
        if not (modifier_names or key_names or self._is_rebuilt):
            return self._unmodified_positions(evaluated.data)
        with ExitStack() as stack:
            stack.enter_context(_override_flag(evaluated.modifiers, "show_viewport", modifier_names, False))
            if key_names:
                blocks = obj.data.shape_keys.evaluated_get(depsgraph).key_blocks
                stack.enter_context(_override_flag(blocks, "mute", key_names, True))
            return _reevaluate(evaluated, depsgraph)

    def show(self, points: np.ndarray, depsgraph: bpy.types.Depsgraph) -> None:
        """Draw the object as if its early modifiers had given `points` (V, 3)."""
        obj = self._object
        evaluated = obj.evaluated_get(depsgraph)
        if not (evaluated.is_evaluated and obj.visible_get()):  # a disabled object's "evaluated" copy is the original
            return
        if not subdivides_on_gpu(obj):
            self._overwrite(points, depsgraph)
            return
        self._is_rebuilt = True
        if self._mirror:  # whose two sides cannot differ in the basis, so it is drawn without its subdivision
            subdivisions = _enabled_names(evaluated, [each for each in obj.modifiers if each.type == "SUBSURF"])
            with _override_flag(evaluated.modifiers, "show_viewport", subdivisions, False):
                _rebuild(evaluated, depsgraph)
                self._overwrite(points, depsgraph)
        else:
            with self._posed_as(points, depsgraph):
                _rebuild(evaluated, depsgraph)
        redraw_viewports()

    def restore(self, depsgraph: bpy.types.Depsgraph) -> None:
        """Put back the positions that Blender evaluated, if the mesh still has those from `show`."""
        if self._is_rebuilt:
            self._object.update_tag(refresh={"DATA"})
            redraw_viewports()
        elif self._written is not None and self._object.mode != "EDIT":
            evaluated = self._object.evaluated_get(depsgraph)
            if evaluated.is_evaluated and np.array_equal(positions(evaluated.data), self._written):
                draw_positions(evaluated.data, self._unmodified)
        self._written = None
        self._is_rebuilt = False

    def _overwrite(self, points: np.ndarray, depsgraph: bpy.types.Depsgraph) -> None:
        """Run `points` (V, 3) through the late modifiers, and write the outcome over the evaluated mesh."""
        evaluated = self._object.evaluated_get(depsgraph)
        vertex_count = len(self._unmodified_positions(evaluated.data))
        if self._written is not None and np.array_equal(points, self._shown_points):
            return
        self._shown_points = points
        _, late = split_stack(self._object)
        if _enabled_names(evaluated, late):
            apply = self._apply_through_mirror if self._mirror else self._apply_late_modifiers
            points = apply(points, depsgraph)
        if len(points) == vertex_count:  # unequal if a modifier's topology depends on the positions
            self._written = points.astype(np.float32)
            draw_positions(evaluated.data, self._written)

    def _unmodified_positions(self, mesh: bpy.types.Mesh) -> np.ndarray:
        """Return the positions that Blender evaluated. While the preview is on show, it is the same array object."""
        points = positions(mesh)
        if self._written is None or not np.array_equal(points, self._written):
            self._unmodified = points
            self._written = None
        return self._unmodified

    def _apply_through_mirror(self, points: np.ndarray, depsgraph: bpy.types.Depsgraph) -> np.ndarray:
        """Run the whole's `points` (W, 3) through the late modifiers, which are taken to be linear.

        Only the stored half can be written, so each side's offsets from the pose take a turn in it.
        """
        mirror = self._mirror
        assert mirror
        rest = rest_coordinates(self._object.data)
        offsets = points - self.pose(depsgraph)
        reflection = mirror.matrix[:3, :3].T
        at_rest = self._apply_late_modifiers(rest, depsgraph)
        moves = []
        for half in offsets[: len(rest)], offsets[mirror.image_rows] @ reflection:
            half = np.where(mirror.on_seam[:, None], (half + half @ reflection) / 2, half)
            moves.append(self._apply_late_modifiers(rest + half, depsgraph))
        if any(len(each) != len(self._unmodified) for each in (at_rest, *moves)):
            return at_rest[:0]
        toward_stored = (rest - transform_points(mirror.matrix, rest)).mean(axis=0)
        is_stored = (at_rest - transform_points(mirror.matrix, at_rest)) @ toward_stored > 0
        return self._unmodified + np.where(is_stored[:, None], *moves) - at_rest

    def _apply_late_modifiers(self, points: np.ndarray, depsgraph: bpy.types.Depsgraph) -> np.ndarray:
        """Run `points` (V, 3) through the modifiers that follow the deformers, such as Subdivision."""
        with self._posed_as(points, depsgraph):
            return _reevaluate(self._object.evaluated_get(depsgraph), depsgraph)

    @contextmanager
    def _posed_as(self, points: np.ndarray, depsgraph: bpy.types.Depsgraph) -> Iterator[None]:
        """For a block, give the evaluated copy the basis `points` (V, 3), and no keys or early deformers."""
        obj = self._object
        evaluated = obj.evaluated_get(depsgraph)
        early = [modifier for modifier in split_stack(obj)[0] if is_deformer(modifier)]
        modifier_names = _enabled_names(evaluated, [*early, find_cache_modifier(obj)])
        with ExitStack() as stack:
            stack.enter_context(_override_flag(evaluated.modifiers, "show_viewport", modifier_names, False))
            if obj.data.shape_keys:
                blocks = obj.data.shape_keys.evaluated_get(depsgraph).key_blocks
                stack.enter_context(_override_flag(blocks, "mute", blocks.keys()[1:], True))
                basis = blocks[0].points
                stack.callback(set_coordinates, basis, coordinates(basis))
                set_coordinates(basis, points)
            else:
                mesh = obj.data.evaluated_get(depsgraph)
                stack.callback(_update_positions, mesh, positions(mesh))
                _update_positions(mesh, points)
            yield


def subdivides_on_gpu(obj: bpy.types.Object) -> bool:
    """Return whether GPU Subdivision draws an object, from a coarse mesh that Python cannot write to."""
    if bpy.app.background or not bpy.context.preferences.system.use_gpu_subdivision:
        return False
    render = bpy.context.scene.render
    if render.use_simplify and not render.simplify_subdivision:
        return False
    last = next((modifier for modifier in reversed(obj.modifiers) if modifier.show_viewport), None)
    return bool(last and last.type == "SUBSURF" and last.levels)


def _enabled_names(evaluated: bpy.types.Object, modifiers: Sequence[bpy.types.Modifier | None]) -> list[str]:
    """Return the names of those `modifiers` that are on in the viewport."""
    names = {modifier.name for modifier in modifiers if modifier}
    return [modifier.name for modifier in evaluated.modifiers if modifier.name in names and modifier.show_viewport]


@contextmanager
def _override_flag(items: Any, flag: str, names: list[str], value: bool) -> Iterator[None]:
    """Set a flag on the named items of an evaluated collection, for a block. The original is not tagged."""
    before = [getattr(item, flag) for item in items]
    chosen = set(names)
    items.foreach_set(flag, [value if item.name in chosen else was for item, was in zip(items, before, strict=True)])
    try:
        yield
    finally:
        items.foreach_set(flag, before)


def _reevaluate(evaluated: bpy.types.Object, depsgraph: bpy.types.Depsgraph) -> np.ndarray:
    """Evaluate an object's keys and modifiers again, as `preserve_all_data_layers` forces, and return the positions."""
    try:
        return positions(evaluated.to_mesh(preserve_all_data_layers=True, depsgraph=depsgraph))
    finally:
        evaluated.to_mesh_clear()


def _rebuild(evaluated: bpy.types.Object, depsgraph: bpy.types.Depsgraph) -> None:
    """Evaluate an object's keys and modifiers again, into the mesh that is drawn.

    The depsgraph would first copy the original over the evaluated object. So its mesh is freed, as a render engine may
    do, and then its cage is asked for, which Blender builds on demand together with the mesh. A BVH is the
    cheapest way to ask.
    """
    evaluated.cache_release()
    BVHTree.FromObject(evaluated, depsgraph, cage=True)


def _update_positions(mesh: bpy.types.Mesh, points: np.ndarray) -> None:
    set_positions(mesh, points)
    mesh.update()


def draw_positions(mesh: bpy.types.Mesh, points: np.ndarray) -> None:
    """Write over an evaluated mesh's positions (V, 3), and have the viewport draw them."""
    _update_positions(mesh, points)
    mesh.update_gpu_tag()
