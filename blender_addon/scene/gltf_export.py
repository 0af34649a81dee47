"""Puts the drivers of baked correctives into what Blender's own glTF exporter writes, as the command does."""

from typing import Any

import bpy

from ..protocol.driver_table import TABLE_KEY, Driver, check_drivers, to_table
from ..protocol.errors import FleshKeysError
from .animation import find_driver
from .manifest import read_manifest


class DriverTableExport:
    """The exporter makes one for each export, and calls its hooks by name."""

    def __init__(self) -> None:
        self._objects: list[bpy.types.Object] = []

    def gather_node_hook(self, node: Any, obj: bpy.types.Object | None, export_settings: dict[str, Any]) -> None:
        if node.mesh and obj and obj.type == "MESH" and any(primitive.targets for primitive in node.mesh.primitives):
            self._objects.append(obj)

    def gather_gltf_extensions_hook(self, gltf: Any, export_settings: dict[str, Any]) -> None:
        try:
            drivers = _baked_drivers(self._objects)
        except FleshKeysError as error:
            export_settings["log"].warning(f"FleshKeys wrote no table of drivers. {error}", popup=True)
            return
        if drivers:
            gltf.asset.extras = {**(gltf.asset.extras or {}), "fleshkeys": {TABLE_KEY: to_table(drivers)}}


def _baked_drivers(objects: list[bpy.types.Object]) -> list[Driver]:
    """Return the drivers of the objects' baked keys. The parts of one head share theirs."""
    drivers: list[Driver] = []
    for obj in objects:
        for name in read_manifest(obj).baked:
            key = obj.data.shape_keys.key_blocks[name]
            curve = find_driver(key)
            if curve and not (key.mute or curve.mute) and (driver := _read_driver(name, curve)) not in drivers:
                drivers.append(driver)
    check_drivers(drivers)
    return drivers


def _read_driver(name: str, curve: bpy.types.FCurve) -> Driver:
    variables = {variable.name: _key_read_by(variable) for variable in curve.driver.variables}
    if curve.keyframe_points or curve.modifiers or curve.driver.type != "SCRIPTED" or not all(variables.values()):
        raise FleshKeysError(f'The driver of "{name}" reads bones, or was edited. Press Drivers to Keyframes instead.')
    return Driver.from_expression(name, curve.driver.expression, variables)


def _key_read_by(variable: bpy.types.DriverVariable) -> str:
    """Return the name of the shape key whose value a variable reads, or "" if it reads anything else."""
    target = variable.targets[0]
    if variable.type != "SINGLE_PROP" or not isinstance(target.id, bpy.types.Key):
        return ""
    return next((key.name for key in target.id.key_blocks if key.path_from_id("value") == target.data_path), "")
