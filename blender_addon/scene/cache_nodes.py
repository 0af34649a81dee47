"""The Geometry Nodes that add a baked correction to the live rig. They need no add-on.

A helper object, which is in no scene, plays the cache file on loose vertices. Each holds one vertex's offset, as
coordinates in a frame that three anchor vertices of the head span. So the correction turns and scales with the head,
however that is animated later.
"""

from typing import Any

import bpy
import numpy as np

from .modifiers import CACHE_NAME, INDEX_NAME, PADS_NAME

PAD_ATTRIBUTE = "fleshkeys_pad_offset"  # what `pads_tree` has added, for whoever needs the mesh without it
_INDEX_ATTRIBUTE = "fleshkeys_index"
_PAD_STEP_ATTRIBUTE = "fleshkeys_pad_step"
_NODE_SPACING = 180


def anchor_frame(anchors: np.ndarray) -> np.ndarray:
    """Return the axes, as rows (3, 3), that three points (3, 3) span. The third axis is as long as the other two."""
    first, second = anchors[1:].astype(float) - anchors[0]
    normal = np.cross(first, second)
    return np.array([first, second, normal / max(np.sqrt(np.linalg.norm(normal)), 1e-30)])


class _TreeBuilder:
    """Makes a modifier's node group, from its input `geometry` to `finish`."""

    def __init__(self, name: str) -> None:
        self._tree = bpy.data.node_groups.new(name, "GeometryNodeTree")
        self._tree.is_modifier = True
        for direction in "INPUT", "OUTPUT":
            self._tree.interface.new_socket("Geometry", in_out=direction, socket_type="NodeSocketGeometry")
        self.geometry = self.node("NodeGroupInput")[0]

    def node(self, kind: str, inputs: dict[Any, Any] | None = None, **settings: Any) -> Any:
        """Add a node, and return its outputs. Each of the `inputs` is a socket to link, or a value."""
        node = self._tree.nodes.new(kind)
        node.location.x = _NODE_SPACING * len(self._tree.nodes)
        for name, value in settings.items():
            setattr(node, name, value)
        for socket, value in (inputs or {}).items():
            if isinstance(value, bpy.types.NodeSocket):
                self._tree.links.new(value, node.inputs[socket])
            else:
                node.inputs[socket].default_value = value
        return node.outputs

    def math(self, operation: str, *operands: Any) -> bpy.types.NodeSocket:
        return self.node("ShaderNodeMath", dict(enumerate(operands)), operation=operation)[0]

    def vector_math(self, operation: str, *operands: Any) -> bpy.types.NodeSocket:
        outputs = self.node("ShaderNodeVectorMath", dict(enumerate(operands)), operation=operation)
        return outputs["Value" if operation == "LENGTH" else "Vector"]

    def scaled(self, vector: bpy.types.NodeSocket, scale: bpy.types.NodeSocket) -> bpy.types.NodeSocket:
        return self.node("ShaderNodeVectorMath", {0: vector, "Scale": scale}, operation="SCALE")[0]

    def finish(self, geometry: bpy.types.NodeSocket) -> bpy.types.NodeTree:
        self.node("NodeGroupOutput", {0: geometry})
        return self._tree


def index_tree() -> bpy.types.NodeTree:
    """Return a node group that stores each vertex's index, which a Mirror then copies to its image."""
    builder = _TreeBuilder(INDEX_NAME)
    index = builder.node("GeometryNodeInputIndex")[0]
    inputs = {"Geometry": builder.geometry, "Name": _INDEX_ATTRIBUTE, "Value": index}
    return builder.finish(builder.node("GeometryNodeStoreNamedAttribute", inputs, data_type="INT")[0])


def correction_tree(helper: bpy.types.Object, anchors: np.ndarray, count: int, is_mirrored: bool) -> bpy.types.NodeTree:
    """Return a node group that adds the helper's offsets to a mesh that stores `count` vertices, and to no other.

    For a mirrored mesh the helper has twice as many: those of the stored vertices, then those of their images.
    """
    builder = _TreeBuilder(CACHE_NAME)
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
    builder = _TreeBuilder(PADS_NAME)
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
