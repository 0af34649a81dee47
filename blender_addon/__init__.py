"""FleshKeys for Blender: flesh and bone for an artist's own face rig."""

import atexit

import bpy

from . import operators, overridable, preview, properties, review_properties, ui
from .client import warm_up, worker
from .overridable import OVERRIDABLE
from .scene.gltf_export import DriverTableExport

glTF2ExportUserExtension = DriverTableExport  # the name that Blender's glTF exporter looks for in each add-on

_GROUPS = (*properties.CLASSES, *review_properties.CLASSES)
_CLASSES = (*_GROUPS, *operators.CLASSES, *ui.CLASSES)


def register() -> None:
    for cls in _GROUPS:
        overridable.make_overridable(cls)
    for cls in _CLASSES:
        bpy.utils.register_class(cls)
    bpy.types.Object.fleshkeys = bpy.props.PointerProperty(type=properties.FleshKeysSettings, override=OVERRIDABLE)
    bpy.types.Object.fleshkeys_review = bpy.props.PointerProperty(
        type=review_properties.FleshKeysReview, override=OVERRIDABLE
    )
    bpy.types.WindowManager.fleshkeys_live = bpy.props.PointerProperty(type=properties.FleshKeysLive)
    overridable.add_handlers()
    if not bpy.app.binary_path:  # Blender as a Python module hangs on exit while our classes are registered
        atexit.register(unregister)


def unregister() -> None:
    atexit.unregister(unregister)
    operators.job.cancel_running_job()
    preview.live_link.stop_listening()
    preview.stop()
    warm_up.stop()
    worker.worker.stop()
    overridable.remove_handlers()
    del bpy.types.Object.fleshkeys, bpy.types.Object.fleshkeys_review, bpy.types.WindowManager.fleshkeys_live
    for cls in reversed(_CLASSES):
        bpy.utils.unregister_class(cls)
