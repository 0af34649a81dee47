"""Plain materials, and the sample head's. Solid view shows a material's plain colour, and other views its texture."""

from typing import Any

import bpy
import numpy as np

from .arrays import corner_vertices

_TINT = "Tint"


def new_material(name: str, colour: tuple[float, ...], roughness: float) -> bpy.types.Material:
    """Return a plain material. `colour` is linear, with alpha."""
    material = bpy.data.materials.new(name)
    material.diffuse_color = colour
    material.roughness = roughness
    if not material.node_tree:  # before Blender 5
        material.use_nodes = True
    shader = _shader(material)
    shader.inputs["Base Color"].default_value = colour
    shader.inputs["Roughness"].default_value = roughness
    return material


def add_appearance(mesh: bpy.types.Mesh, materials: dict[str, list[float]], arrays: dict[str, np.ndarray]) -> None:
    """Give a mesh the worker's `uvs`, `tints`, `texture` and `materials`, each a colour, alpha and roughness."""
    mesh.uv_layers.new().data.foreach_set("uv", arrays["uvs"][corner_vertices(mesh)].astype(np.float32).ravel())
    tints = np.pad(arrays["tints"], ((0, 0), (0, 1)), constant_values=1).astype(np.float32)
    mesh.color_attributes.new(_TINT, "FLOAT_COLOR", "POINT").data.foreach_set("color", tints.ravel())
    mesh.color_attributes.active_color_name = mesh.color_attributes.default_color_name = _TINT
    image = bpy.data.images.new(mesh.name, 1, 1, alpha=True)
    image.pack(data=arrays["texture"].tobytes(), data_len=len(arrays["texture"]))
    image.source = "FILE"
    for name, (*colour, roughness) in materials.items():
        material = new_material(f"Sample {name}", tuple(colour), roughness)
        _add_texture(material, image)
        mesh.materials.append(material)
    mesh.polygons.foreach_set("material_index", arrays["materials"])
    # Smooth shading would turn the teeth's normals toward their thin edge, and darken them.
    mesh.polygons.foreach_set("use_smooth", arrays["materials"] != list(materials).index("Teeth"))
    mesh.update()


def _shader(material: bpy.types.Material) -> Any:
    return next(node for node in material.node_tree.nodes if node.type == "BSDF_PRINCIPLED")


def _add_texture(material: bpy.types.Material, image: bpy.types.Image) -> None:
    tree = material.node_tree
    shader = _shader(material)
    texture, tint, product = map(tree.nodes.new, ("ShaderNodeTexImage", "ShaderNodeVertexColor", "ShaderNodeMixRGB"))
    for node, offset in (texture, (-520, 0)), (tint, (-420, -300)), (product, (-200, 0)):
        node.location = np.add(shader.location, offset)
    texture.image = image
    tint.layer_name = _TINT
    product.blend_type = "MULTIPLY"
    product.inputs[0].default_value = 1.0
    tree.links.new(texture.outputs["Color"], product.inputs[1])
    tree.links.new(tint.outputs["Color"], product.inputs[2])
    tree.links.new(product.outputs[0], shader.inputs["Base Color"])
    if material.diffuse_color[3] < 1:
        tree.links.new(texture.outputs["Alpha"], shader.inputs["Alpha"])
