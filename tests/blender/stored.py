"""What the add-on stores and offers, as plain values that can be compared between releases."""

import bpy


def stored(value):
    """A property, or a group of them with all that is under it."""
    if isinstance(value, bpy.types.ID):
        return value.name
    if isinstance(value, bpy.types.PropertyGroup):
        names = [name for name in value.bl_rna.properties.keys() if name not in ("rna_type", "name")]  # noqa: SIM118
        return {name: stored(getattr(value, name)) for name in names}
    if isinstance(value, float):
        return round(value, 5)
    return value if isinstance(value, str | int | None) else list(map(stored, value))


def flattened(value, path=""):
    """(path, value) pairs, so that a later release may have more of them."""
    if not isinstance(value, dict | list):
        return {(path, value)}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {pair for key, item in items for pair in flattened(item, f"{path}/{key}")}


def operators():
    """A line for each operator, property and choice."""
    lines = []
    for name in dir(bpy.ops.fleshkeys):
        for each in getattr(bpy.ops.fleshkeys, name).get_rna_type().properties:
            lines += [f"{name} {each.identifier}"]
            lines += [f"{name} {each.identifier}={item.identifier}" for item in getattr(each, "enum_items", ())]
    return lines
