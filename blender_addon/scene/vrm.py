"""The expressions that the VRM add-on keeps on an avatar's armature. Without that add-on there are none."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from ..protocol.vrm_names import FOLLOWED_PRESETS, PRESETS, from_vrm0, to_vrm0
from .arrays import key_blocks
from .head import Head
from .libraries import is_local
from .retargeted_keys import is_unedited

Binds = dict[tuple[bpy.types.Object, str], float]  # the weight of each shape key, by its object and its name

_MATERIAL_BINDS = ("material_values", "material_color_binds", "texture_transform_binds")


@dataclass(frozen=True)
class _Expression:
    """An expression of VRM 1.0, or a blend shape group of 0.x."""

    entry: Any
    is_vrm1: bool

    @property
    def rows(self) -> Any:
        return self.entry.morph_target_binds if self.is_vrm1 else self.entry.binds

    @property
    def is_empty(self) -> bool:
        return not (self.binds() or any(getattr(self.entry, name, ()) for name in _MATERIAL_BINDS))

    def binds(self) -> Binds:
        """Return the keys that it plays, without those that have been deleted."""
        binds = {}
        for row in self.rows:
            obj = bpy.data.objects.get(self._mesh(row).mesh_object_name)
            if obj and obj.data.shape_keys and row.index in obj.data.shape_keys.key_blocks:
                binds[obj, row.index] = row.weight
        return binds

    def bind(self, obj: bpy.types.Object, key: str, weight: float = 1.0) -> None:
        row = self.rows.add()
        # The add-on answers a change of a bind by setting every key that its expressions play.
        keys = [each for shape_keys in bpy.data.shape_keys for each in shape_keys.key_blocks]
        values = [each.value for each in keys]
        self._mesh(row).mesh_object_name = obj.name
        row.index = key
        row.weight = weight
        for each, value in zip(keys, values, strict=True):
            if each.value != value:
                each.value = value

    def _mesh(self, row: Any) -> Any:
        return row.node if self.is_vrm1 else row.mesh


class _Avatar:
    """The VRM settings of an armature, in the version that it exports."""

    def __init__(self, armature: bpy.types.Object | None) -> None:
        extension = getattr(armature.data, "vrm_addon_extension", None) if armature else None
        self._is_vrm1 = bool(extension and extension.spec_version != "0.0")
        self._settings: Any = extension and (extension.vrm1 if self._is_vrm1 else extension.vrm0)

    def __bool__(self) -> bool:
        """The add-on gives its settings to every armature. Only an avatar has its hips in the humanoid map."""
        if not self._settings:
            return False
        bones = self._settings.humanoid.human_bones
        hips = [bones.hips] if self._is_vrm1 else [each for each in bones if each.bone == "hips"]
        return any(each.node.bone_name for each in hips)

    def expressions(self) -> list[tuple[str, _Expression]]:
        """Return each expression with its name, case-folded."""
        if not self:
            return []
        if self._is_vrm1:
            table = self._settings.expressions
            entries = [(name, getattr(table.preset, re.sub("([A-Z])", r"_\1", name).lower())) for name in PRESETS]
            entries += [(each.custom_name, each) for each in table.custom]
        else:
            groups = self._settings.blend_shape_master.blend_shape_groups
            entries = [(from_vrm0(each.name, each.preset_name), each) for each in groups]
        return [(name.casefold(), _Expression(entry, self._is_vrm1)) for name, entry in entries]

    def find(self, name: str) -> _Expression | None:
        """Of two expressions with one name, the first that does anything counts."""
        named = [expression for other, expression in self.expressions() if other == name.casefold()]
        return min(named, key=lambda expression: expression.is_empty, default=None)

    def add(self, name: str) -> _Expression:
        if self._is_vrm1:
            entry = self._settings.expressions.custom.add()
            entry.custom_name = name
        else:
            entry = self._settings.blend_shape_master.blend_shape_groups.add()
            entry.name, entry.preset_name = to_vrm0(name)
        return _Expression(entry, self._is_vrm1)

    def refresh_list(self) -> None:
        if self._is_vrm1:
            bpy.ops.vrm.update_vrm1_expression_ui_list_elements()


def is_avatar(head: Head) -> bool:
    return bool(_Avatar(head.armature))


def followed_expressions(head: Head) -> dict[str, np.ndarray]:
    """Return the deltas (V, 3) of the avatar's blinks and open mouth, as far as the artist's own keys make them."""
    avatar = _Avatar(head.armature)
    parts = {part.object: part for part in head.parts}
    deltas: dict[str, np.ndarray] = {}
    for name in FOLLOWED_PRESETS:
        expression = avatar.find(name)
        for (obj, key_name), weight in (expression.binds() if expression else {}).items():
            key = obj.data.shape_keys.key_blocks[key_name]
            if obj in parts and not is_unedited(key):
                delta = deltas.setdefault(name, np.zeros(head.vertices.shape, np.float32))
                delta[parts[obj].rows] += weight * parts[obj].key_delta(key)
    return deltas


def add_expressions(head: Head, wanted: Mapping[str, Sequence[str]], replaced: Container[str]) -> tuple[int, list[str]]:
    """Have each `wanted` expression play the named shapes. Return how many were made, and warnings.

    An expression of the artist's stays as it is, unless it is among the `replaced`.
    """
    avatar = _Avatar(head.armature)
    if not (avatar and wanted):
        return 0, []
    if not is_local(head.armature.data):
        return 0, [f'"{head.armature.name}" is linked, so it got no VRM expressions. Make it local and retarget again.']
    made = 0
    for name, shapes in wanted.items():
        keys = _keys_of(head, shapes)
        expression = avatar.find(name) or avatar.add(name)
        old = expression.binds()
        plays_only_these = bool(old) and all(key in keys and weight == 1 for key, weight in old.items())
        if (expression.is_empty or plays_only_these or name in replaced) and old != dict.fromkeys(keys, 1.0):
            expression.rows.clear()
            for key in keys:
                expression.bind(*key)
            made += 1
    avatar.refresh_list()
    return made, []


@contextmanager
def bound_to_copies(
    armature: bpy.types.Object | None, copies: Mapping[bpy.types.Object, bpy.types.Object]
) -> Iterator[None]:
    """Have the expressions play the keys of the objects' copies too. If the block fails, that is taken back."""
    avatar = _Avatar(armature)
    counts = [len(expression.rows) for _, expression in avatar.expressions()]
    try:
        for _, expression in avatar.expressions():
            for (obj, key), weight in expression.binds().items():
                if obj in copies:
                    expression.bind(copies[obj], key, weight)
        yield
    except BaseException:
        for (_, expression), count in zip(avatar.expressions(), counts, strict=False):
            while len(expression.rows) > count:
                expression.rows.remove(count)
        raise


def _keys_of(head: Head, shapes: Sequence[str]) -> list[tuple[bpy.types.Object, str]]:
    """Return the keys of all the head's parts that make up the shapes."""
    keys = [(part.object, key.name) for part in head.parts for key in key_blocks(part.object) if key.name in shapes]
    for channel, members in head.shapes.items():
        if channel.name in shapes:
            keys += [(part.object, key.name) for part, key in members]
    return list(dict.fromkeys(keys))
