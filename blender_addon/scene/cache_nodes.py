"""The Geometry Nodes that add a baked correction to the live rig. They need no add-on.

A helper object, which is in no scene, plays the cache file on loose vertices. Each holds one vertex's offset, as
coordinates in a frame that three anchor vertices of the head span. So the correction turns and scales with the head,
however that is animated later.
"""

import bpy
import numpy as np

from .modifiers import CACHE_NAME, INDEX_NAME, PADS_NAME
from .node_builder import ModifierBuilder

PAD_ATTRIBUTE = "fleshkeys_pad_offset"  # what `pads_tree` has added, for whoever needs the mesh without it
_INDEX_ATTRIBUTE = "fleshkeys_index"
_PAD_STEP_ATTRIBUTE = "fleshkeys_pad_step"


def anchor_frame(anchors: np.ndarray) -> np.ndarray:
    """Return the axes, as rows (3, 3), that three points (3, 3) span. The third axis is as long as the other two."""
    first, second = anchors[1:].astype(float) - anchors[0]
    normal = np.cross(first, second)
    return np.array([first, second, normal / max(np.sqrt(np.linalg.norm(normal)), 1e-30)])


def index_tree() -> bpy.types.NodeTree:
    """Return a node group that stores each vertex's index, which a Mirror then copies to its image."""
    builder = ModifierBuilder(INDEX_NAME)
    index = builder.node("GeometryNodeInputIndex")[0]
    inputs = {"Geometry": builder.geometry, "Name": _INDEX_ATTRIBUTE, "Value": index}
    return builder.finish(builder.node("GeometryNodeStoreNamedAttribute", inputs, data_type="INT")[0])


def correction_tree(helper: bpy.types.Object, anchors: np.ndarray, count: int, is_mirrored: bool) -> bpy.types.NodeTree:
    """Return a node group that adds the helper's offsets to a mesh that stores `count` vertices, and to no other.

    For a mirrored mesh the helper has twice as many: those of the stored vertices, then those of their images.
    """
    builder = ModifierBuilder(CACHE_NAME)
    geometry = builder.geometry
    position = builder.node("GeometryNodeInputPosition")[0]
    if is_mirrored:
        index = builder.node("GeometryNodeInputNamedAttribute", {"Name": _INDEX_ATTRIBUTE}, data_type="INT")[0]
        is_image = builder.node("GeometryNodeAccumulateField", {"Value": 1, "Group ID": index}, data_type="INT")
        row = builder.math("MULTIPLY_ADD", is_image["Trailing"], count, index)
    else:
        index = row = builder.node("GeometryNodeInputIndex")[0]

    def anchor_position(vertex: int) -> bpy.types.NodeSocket:
        inputs = {"Geometry": geometry, "Selection": builder.math("COMPARE", row, vertex, 0.5), "Attribute": position}
        return builder.node("GeometryNodeAttributeStatistic", inputs, data_type="FLOAT_VECTOR")["Mean"]

    origin, *ends = map(anchor_position, anchors.tolist())
    axes = [builder.vector_math("SUBTRACT", end, origin) for end in ends]
    normal = builder.vector_math("CROSS_PRODUCT", *axes)
    axes.append(builder.scaled(normal, builder.math("INVERSE_SQRT", builder.vector_math("LENGTH", normal))))

    cached = builder.node("GeometryNodeObjectInfo", {"Object": helper}, transform_space="ORIGINAL")["Geometry"]
    sampled = builder.node(
        "GeometryNodeSampleIndex", {"Geometry": cached, "Value": position, "Index": row}, data_type="FLOAT_VECTOR"
    )
    coordinates = builder.node("ShaderNodeSeparateXYZ", {0: sampled[0]})
    first, second, third = map(builder.scaled, axes, coordinates)
    offset = builder.vector_math("ADD", builder.vector_math("ADD", first, second), third)

    last = builder.node("GeometryNodeAttributeStatistic", {"Geometry": geometry, "Attribute": index})["Max"]
    is_same_mesh = builder.math("COMPARE", last, count - 1, 0.5)
    inputs = {"Geometry": geometry, "Selection": is_same_mesh, "Offset": offset}
    return builder.finish(builder.node("GeometryNodeSetPosition", inputs)[0])


def pads_tree(helper: bpy.types.Object, count: int) -> bpy.types.NodeTree:
    """Return a node group that adds the offsets of the helper's surface of `count` vertices: see `pad_cache`."""
    builder = ModifierBuilder(PADS_NAME)
    position = builder.node("GeometryNodeInputPosition")[0]
    cached = builder.node("GeometryNodeObjectInfo", {"Object": helper}, transform_space="ORIGINAL")["Geometry"]
    row = builder.math("ADD", builder.node("GeometryNodeInputIndex")[0], count)
    inputs = {"Geometry": cached, "Value": position, "Index": row}
    offsets = builder.node("GeometryNodeSampleIndex", inputs, data_type="FLOAT_VECTOR")[0]
    # The surface is sampled at its face corners, where the index would be a corner's.
    offsets = builder.node("GeometryNodeFieldOnDomain", {0: offsets}, data_type="FLOAT_VECTOR", domain="POINT")[0]
    earlier = builder.node("GeometryNodeInputNamedAttribute", {"Name": PAD_ATTRIBUTE}, data_type="FLOAT_VECTOR")[0]
    rigid = builder.vector_math("SUBTRACT", position, earlier)
    inputs = {"Mesh": cached, "Value": offsets, "Sample Position": rigid}
    offset = builder.node("GeometryNodeSampleNearestSurface", inputs, data_type="FLOAT_VECTOR")[0]

    inputs = {"Geometry": builder.geometry, "Name": _PAD_STEP_ATTRIBUTE, "Value": offset}
    geometry = builder.node("GeometryNodeStoreNamedAttribute", inputs, data_type="FLOAT_VECTOR")[0]
    step = builder.node("GeometryNodeInputNamedAttribute", {"Name": _PAD_STEP_ATTRIBUTE}, data_type="FLOAT_VECTOR")[0]
    inputs = {"Geometry": geometry, "Name": PAD_ATTRIBUTE, "Value": builder.vector_math("ADD", earlier, step)}
    geometry = builder.node("GeometryNodeStoreNamedAttribute", inputs, data_type="FLOAT_VECTOR")[0]
    geometry = builder.node("GeometryNodeSetPosition", {"Geometry": geometry, "Offset": step})[0]
    inputs = {"Geometry": geometry, "Name": _PAD_STEP_ATTRIBUTE}
    return builder.finish(builder.node("GeometryNodeRemoveAttribute", inputs)[0])


def tree_helper(tree: bpy.types.NodeTree | None) -> bpy.types.Object | None:
    """Return the helper object of a `correction_tree` or a `pads_tree`."""
    nodes = tree.nodes if tree else ()
    return next((node.inputs["Object"].default_value for node in nodes if node.type == "OBJECT_INFO"), None)
