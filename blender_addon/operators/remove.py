"""Remove: deletes what the add-on has added to a head."""

import bpy
from bpy.props import EnumProperty

from ..protocol.errors import FleshKeysError
from ..scene.anatomy_overlay import hide_anatomy
from ..scene.baked_keys import remove_baked_keys
from ..scene.cache import check_removable, remove_cache
from ..scene.fit_overlay import hide_fit
from ..scene.head import Head
from ..scene.keys import remove_keys
from ..scene.libraries import is_local
from ..scene.manifest import read_manifest
from ..scene.piece_overlay import hide_piece
from ..scene.problems_overlay import hide_problems
from ..scene.tension import check_tension_removable, remove_tension
from .base import FaceOperator

_KINDS = (
    ("ALL", "Everything", "Remove everything that FleshKeys added to this head, but for retargeted keys"),
    ("KEYS", "Keys", "Remove the corrective keys, with their drivers and keyframes"),
    ("CACHE", "Cache", "Remove the bake of the timeline. Its file stays, for undo and for other .blend files"),
    ("ANATOMY", "Anatomy", "Remove the anatomy objects, but for the landmarks that you have moved"),
    ("PROBLEMS", "Problems", "Remove the colour attribute"),
    ("FIT", "Fit", "Remove the fitted surface and the markers, but for those that you have moved"),
    ("TENSION", "Tension", "Remove the modifier that measures tension. Your materials keep their nodes"),
)


class FLESHKEYS_OT_remove(FaceOperator):
    bl_idname = "fleshkeys.remove"
    bl_label = "Remove"

    __annotations__ = {"what": EnumProperty(name="What", items=_KINDS)}

    @classmethod
    def description(cls, context: bpy.types.Context, properties: bpy.types.OperatorProperties) -> str:
        return next(tooltip for kind, _, tooltip in _KINDS if kind == properties.what)

    def _check(self, obj: bpy.types.Object) -> None:
        """Raise FleshKeysError if an object's record is damaged, or what is to go would be back after a reload."""
        if self.what in ("ALL", "CACHE"):
            read_manifest(obj)
            check_removable(obj)
        if self.what in ("ALL", "TENSION"):
            check_tension_removable(obj)
        if self.what in ("ALL", "KEYS") and read_manifest(obj).names and not is_local(obj.data):
            raise FleshKeysError(f'The keys of "{obj.name}" are linked from another file. Remove them in that file.')

    def execute(self, context: bpy.types.Context) -> set[str]:
        face = context.active_object
        objects = _objects_of_head(face)
        try:
            for obj in objects:
                self._check(obj)
        except FleshKeysError as error:
            return self.fail(error)
        for obj in objects:
            if self.what in ("ALL", "CACHE"):
                remove_cache(obj)
                remove_baked_keys(obj)
            if self.what in ("ALL", "TENSION"):
                remove_tension(obj)
            if self.what in ("ALL", "KEYS"):
                manifest = read_manifest(obj)
                remove_keys(obj, [*manifest.baked, *manifest.single])
        if self.what in ("ALL", "ANATOMY"):
            hide_anatomy(face)
        if self.what in ("ALL", "PROBLEMS"):
            hide_problems(face.data)
        if self.what in ("ALL", "FIT"):
            hide_fit(face)
            hide_piece(face)
        return {"FINISHED"}


def _objects_of_head(face: bpy.types.Object) -> list[bpy.types.Object]:
    """Return the face and the meshes that lie in it. Another character may well have the same parent or armature."""
    try:
        return [part.object for part in Head(face, with_hidden=True).parts]
    except FleshKeysError:  # what cannot be simulated can still be cleared
        return [face]
