"""The node groups of tension. They need no add-on.

Geometry Nodes measure it as the backend's `geometry/tension.py` does, on the triangle at each face corner.
"""

from typing import TypeAlias

import bpy

from .modifiers import TENSION_NAME
from .node_builder import ModifierBuilder, TreeBuilder

STRETCH_ATTRIBUTE = "fleshkeys_stretch"
COMPRESSION_ATTRIBUTE = "fleshkeys_compression"
LIKENESS_ATTRIBUTE = "fleshkeys_likeness"  # on the mesh: what its likeness keys add to the rest pose
WRINKLES_NAME = "FleshKeys Wrinkles"

_REST_ATTRIBUTE = "rest_position"  # Blender's own: the positions ahead of shape keys and modifiers
_FLAT_NORMAL = (0.5, 0.5, 1.0, 1.0)  # the colour of a normal map that changes nothing
_FULL_STRAIN = 0.25  # at which a map shows fully: about that of the built-in head's forehead under raised brows

Socket: TypeAlias = bpy.types.NodeSocket


def tension_tree() -> bpy.types.NodeTree:
    """Return a node group that stores each vertex's stretch and compression, and moves nothing."""
    builder = ModifierBuilder(TENSION_NAME)
    math = builder.math
    rest = builder.vector_math(
        "ADD",
        *(
            builder.node("GeometryNodeInputNamedAttribute", {"Name": name}, data_type="FLOAT_VECTOR")[0]
            for name in (_REST_ATTRIBUTE, LIKENESS_ATTRIBUTE)
        ),
    )
    rest_base, rest_offset, rest_height = _flattened(builder, rest)
    base, offset, height = _flattened(builder, builder.node("GeometryNodeInputPosition")[0])
    along = math("DIVIDE", base, rest_base)
    across = math("DIVIDE", height, rest_height)
    shear = math("DIVIDE", math("SUBTRACT", offset, math("MULTIPLY", along, rest_offset)), rest_height)

    def half_hypotenuse(side: Socket) -> Socket:
        vector = builder.node("ShaderNodeCombineXYZ", {0: side, 1: shear})[0]
        return math("MULTIPLY", builder.vector_math("LENGTH", vector), 0.5)

    def averaged(values: Socket) -> Socket:
        """On a vertex, a field of the corners is the mean of those round it."""
        return builder.node("GeometryNodeFieldOnDomain", {0: values}, data_type="FLOAT", domain="CORNER")[0]

    gain = math("SUBTRACT", half_hypotenuse(math("ADD", along, across)), 1.0)
    spread = half_hypotenuse(math("SUBTRACT", along, across))
    area = math("MULTIPLY", rest_base, rest_height)
    vertex_area = averaged(area)
    geometry = builder.geometry
    for name, operation in (STRETCH_ATTRIBUTE, "ADD"), (COMPRESSION_ATTRIBUTE, "SUBTRACT"):
        strain = math("MAXIMUM", math(operation, spread, gain), 0.0)
        value = math("DIVIDE", averaged(math("MULTIPLY", strain, area)), vertex_area)
        inputs = {"Geometry": geometry, "Name": name, "Value": value}
        geometry = builder.node("GeometryNodeStoreNamedAttribute", inputs, data_type="FLOAT", domain="POINT")[0]
    return builder.finish(geometry)


def wrinkles_tree() -> bpy.types.NodeTree:
    """Return a shader node group that fades from a neutral map to one for stretched and one for compressed skin."""
    builder = TreeBuilder(WRINKLES_NAME, "ShaderNodeTree")
    neutral, *maps = (builder.input(name, "Color", _FLAT_NORMAL) for name in ("Neutral", "Stretched", "Compressed"))
    colour = neutral
    masks = {}
    for name, attribute, wrinkles in zip(
        ("Stretch", "Compression"), (STRETCH_ATTRIBUTE, COMPRESSION_ATTRIBUTE), maps, strict=True
    ):
        strain = builder.node("ShaderNodeAttribute", attribute_name=attribute)[2]  # the value, as one number
        inputs = {0: strain, 2: builder.input(f"Full {name}", "Float", _FULL_STRAIN)}
        masks[name] = builder.node("ShaderNodeMapRange", inputs, interpolation_type="SMOOTHSTEP")[0]
        change = builder.scaled(builder.vector_math("SUBTRACT", wrinkles, neutral), masks[name])
        colour = builder.vector_math("ADD", colour, change)
    builder.output("Color", "Color", colour)
    for name, mask in masks.items():
        builder.output(name, "Float", mask)
    return builder.tree


def _flattened(builder: TreeBuilder, points: Socket) -> tuple[Socket, Socket, Socket]:
    """Lay each corner's triangle in the plane, as (0, 0), (base, 0) and (offset, height). Return those three."""

    def edge(step: int) -> Socket:
        corner = builder.node("GeometryNodeOffsetCornerInFace", {"Offset": step})[0]
        inputs = {"Index": corner, "Value": points}
        end = builder.node("GeometryNodeFieldAtIndex", inputs, data_type="FLOAT_VECTOR", domain="CORNER")[0]
        return builder.vector_math("SUBTRACT", end, points)

    first, second = edge(1), edge(-1)
    direction = builder.vector_math("NORMALIZE", first)
    offset = builder.vector_math("DOT_PRODUCT", second, direction)
    upright = builder.vector_math("SUBTRACT", second, builder.scaled(direction, offset))
    return builder.vector_math("LENGTH", first), offset, builder.vector_math("LENGTH", upright)
