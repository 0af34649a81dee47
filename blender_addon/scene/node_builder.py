"""Builds node groups, one node at a time."""

from typing import Any

import bpy

_NODE_SPACING = 180


class TreeBuilder:
    """Makes a node group of a `kind` such as "ShaderNodeTree"."""

    def __init__(self, name: str, kind: str) -> None:
        self.tree = bpy.data.node_groups.new(name, kind)
        self._inputs = self.node("NodeGroupInput")
        self._output = self.tree.nodes.new("NodeGroupOutput")

    def input(self, name: str, kind: str, default: Any = None) -> bpy.types.NodeSocket:
        """Give the group an input of a `kind` such as "Float", and return it."""
        socket = self.tree.interface.new_socket(name, in_out="INPUT", socket_type=f"NodeSocket{kind}")
        if default is not None:
            socket.default_value = default
        return self._inputs[name]

    def output(self, name: str, kind: str, value: bpy.types.NodeSocket) -> None:
        self.tree.interface.new_socket(name, in_out="OUTPUT", socket_type=f"NodeSocket{kind}")
        self.tree.links.new(value, self._output.inputs[name])
        self._output.location.x = _NODE_SPACING * (len(self.tree.nodes) + 1)

    def node(self, kind: str, inputs: dict[Any, Any] | None = None, **settings: Any) -> Any:
        """Add a node, and return its outputs. Each of the `inputs` is a socket to link, or a value."""
        node = self.tree.nodes.new(kind)
        node.location.x = _NODE_SPACING * len(self.tree.nodes)
        for name, value in settings.items():
            setattr(node, name, value)
        for socket, value in (inputs or {}).items():
            if isinstance(value, bpy.types.NodeSocket):
                self.tree.links.new(value, node.inputs[socket])
            else:
                node.inputs[socket].default_value = value
        return node.outputs

    def math(self, operation: str, *operands: Any) -> bpy.types.NodeSocket:
        return self.node("ShaderNodeMath", dict(enumerate(operands)), operation=operation)[0]

    def vector_math(self, operation: str, *operands: Any) -> bpy.types.NodeSocket:
        outputs = self.node("ShaderNodeVectorMath", dict(enumerate(operands)), operation=operation)
        return outputs["Value" if operation in ("LENGTH", "DOT_PRODUCT") else "Vector"]

    def scaled(self, vector: bpy.types.NodeSocket, scale: bpy.types.NodeSocket) -> bpy.types.NodeSocket:
        return self.node("ShaderNodeVectorMath", {0: vector, "Scale": scale}, operation="SCALE")[0]


class ModifierBuilder(TreeBuilder):
    """Makes a modifier's node group, from its input `geometry` to `finish`."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "GeometryNodeTree")
        self.tree.is_modifier = True
        self.geometry = self.input("Geometry", "Geometry")

    def finish(self, geometry: bpy.types.NodeSocket) -> bpy.types.NodeTree:
        self.output("Geometry", "Geometry", geometry)
        return self.tree
