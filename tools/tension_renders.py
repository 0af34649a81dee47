"""Render the sample head's tension in Blender, through the node group that Add Tension makes."""

from collections.abc import Iterator
from pathlib import Path

import bpy
from PIL import Image

import blender_addon
from blender_addon.scene.tension_nodes import WRINKLES_NAME

POSE = {"browInnerUp": 1.0, "browOuterUpLeft": 1.0, "browOuterUpRight": 1.0, "mouthPucker": 0.5, "jawOpen": 0.2}
MASK_COLOURS = {"Neutral": (0.6, 0.6, 0.6, 1), "Stretched": (0.02, 0.15, 0.9, 1), "Compressed": (0.9, 0.03, 0.02, 1)}
FURROWS_PER_METRE = 42  # as the Wave Texture's scale
FURROW_DEPTH = 0.002  # metres


def tension_renders(folder: Path, size: int) -> Iterator[tuple[str, Image.Image]]:
    """Yield each render with its caption."""
    bpy.ops.wm.read_homefile(use_empty=True)
    blender_addon.register()
    head = _baked_sample(folder)
    _add_studio(size)
    yield "A baked pose", _render(folder)

    tree = head.data.materials[0].node_tree
    shader = tree.nodes["Principled BSDF"]
    group = tree.nodes.new("ShaderNodeGroup")
    group.node_tree = bpy.data.node_groups[WRINKLES_NAME]
    skin_colour = shader.inputs["Base Color"].links[0].from_socket
    for name, colour in MASK_COLOURS.items():
        group.inputs[name].default_value = colour
    tree.links.new(group.outputs["Color"], shader.inputs["Base Color"])
    yield "Stretch: blue. Compression: red", _render(folder)

    tree.links.new(skin_colour, shader.inputs["Base Color"])
    for name in MASK_COLOURS:
        group.inputs[name].default_value = (0, 0, 0, 1)
    group.inputs["Full Compression"].default_value = 0.1
    tree.links.new(_furrows(tree), group.inputs["Compressed"])
    bump = tree.nodes.new("ShaderNodeBump")
    bump.inputs["Distance"].default_value = FURROW_DEPTH
    tree.links.new(group.outputs["Color"], bump.inputs["Height"])
    tree.links.new(bump.outputs[0], shader.inputs["Normal"])
    yield "A wrinkle map that it drives", _render(folder)
    blender_addon.unregister()


def _baked_sample(folder: Path) -> bpy.types.Object:
    bpy.ops.fleshkeys.add_sample()
    head = bpy.context.active_object
    head.fleshkeys.touch.colliders.clear()
    bpy.data.objects.remove(bpy.data.objects["Sample Hand"])
    for name, weight in POSE.items():
        head.data.shape_keys.key_blocks[name].value = weight
    bpy.context.scene.frame_end = 1
    head.fleshkeys.cache_folder = str(folder)
    bpy.ops.fleshkeys.add_tension()
    bpy.ops.fleshkeys.bake_cache()
    return head


def _furrows(tree: bpy.types.NodeTree) -> bpy.types.NodeSocket:
    """Return a height map of level furrows on the forehead."""
    place = tree.nodes.new("ShaderNodeTexCoord").outputs["Object"]
    wave, axes, forehead, product = map(
        tree.nodes.new, ("ShaderNodeTexWave", "ShaderNodeSeparateXYZ", "ShaderNodeMapRange", "ShaderNodeMath")
    )
    wave.bands_direction = "Z"
    wave.inputs["Scale"].default_value = FURROWS_PER_METRE
    wave.inputs["Distortion"].default_value = 3.0
    forehead.inputs["From Min"].default_value = 0.058
    forehead.inputs["From Max"].default_value = 0.066
    product.operation = "MULTIPLY"
    for source, target in (
        (place, wave.inputs[0]),
        (place, axes.inputs[0]),
        (axes.outputs["Z"], forehead.inputs[0]),
        (wave.outputs[1], product.inputs[0]),
        (forehead.outputs[0], product.inputs[1]),
    ):
        tree.links.new(source, target)
    return product.outputs[0]


def _add_studio(size: int) -> None:
    scene = bpy.context.scene
    for energy, rotation in (2.6, (0.9, 0, -0.5)), (0.9, (1.6, 0, 0.9)):
        bpy.ops.object.light_add(type="SUN", rotation=rotation)
        bpy.context.active_object.data.energy = energy
        bpy.context.active_object.data.angle = 0.8
    bpy.ops.object.camera_add(location=(0.16, -0.9, 0.015), rotation=(1.5708, 0, 0.197))
    scene.camera = bpy.context.active_object
    scene.camera.data.lens = 130
    scene.world = bpy.data.worlds.new("Studio")
    scene.cycles.max_bounces = 2
    scene.view_settings.view_transform = "Standard"
    scene.render.engine = "CYCLES"
    scene.cycles.samples = 64
    scene.cycles.use_denoising = False
    scene.render.resolution_x = scene.render.resolution_y = size


def _render(folder: Path) -> Image.Image:
    bpy.context.scene.render.filepath = str(folder / "render.png")
    bpy.ops.render.render(write_still=True)
    with Image.open(folder / "render.png") as image:
        return image.convert("RGB")
