"""Blender's Cloth with self-collision, on the skin alone, softly pinned to the animated shape keys."""

import time

import bpy
import numpy as np

from benchmarks.outside import tool
from tests.blender.scenes import add_group, add_mesh, points, set_pose

UNIT_MM = 100.0  # the head is ten times life size, since Cloth keeps no distance under 0.001 units
DISTANCE_MM = 0.3
PIN_WEIGHT, PIN_STIFFNESS = 0.9, 50.0
VERTEX_KG, STIFFNESS, BENDING = 0.01, 15.0, 0.5
STEPS, COLLISION_STEPS = 5, 2
LEAD_IN = 4  # frames from the baseline's start, in which the skin does not cross, to the take's first row
FPS = 60
FEWEST = 3  # frames, for the judge


def measure(rig, take, out, seconds):
    """Plays the take until `seconds` have gone by. The lead-in is not counted."""
    judge = tool("judge")
    rig = judge.Rig(rig)
    weights, frames = rig.weights(take), rig.poses(take)
    skin = _add_skin(rig, weights)
    for frame in range(1, LEAD_IN + 1):
        points(skin, frame)
    count, spent = 0, 0.0
    while count < len(frames) and (count < FEWEST or spent < seconds):
        start = time.perf_counter()
        shown = points(skin, LEAD_IN + 1 + count)
        spent += time.perf_counter() - start
        correction = np.zeros_like(rig.vertices)
        correction[rig.skin] = shown * UNIT_MM - frames[count][rig.skin]
        frames[count] += correction[rig.twin]
        count += 1
    judge.write_pc2(out, frames[:count])
    return {"frame": spent / count, "frames": count, "version": bpy.app.version_string}


def _add_skin(rig, weights):
    bpy.ops.wm.read_homefile(use_empty=True)
    scene = bpy.context.scene
    scene.render.fps, scene.frame_end, scene.use_gravity = FPS, LEAD_IN + len(weights), False
    shapes = zip(rig.names, rig.deltas[:, rig.skin] / UNIT_MM, strict=True)
    skin = add_mesh("Skin", rig.vertices[rig.skin] / UNIT_MM, (np.cumsum(rig.skin) - 1)[rig.triangles], shapes)
    parted = 0.3 * (np.array(rig.names) == "jawOpen")
    for frame, row in enumerate(np.r_[np.linspace(parted, weights[0], LEAD_IN, endpoint=False), weights], 1):
        set_pose(skin, dict(zip(rig.names, row, strict=True)), frame)

    moving = rig.moving[rig.skin]
    add_group(skin, "Pinned", np.where(moving, PIN_WEIGHT, 1.0))
    add_group(skin, "Still", ~moving | rig.built_in[rig.skin])
    cloth = skin.modifiers.new("Cloth", "CLOTH")
    cloth.point_cache.frame_end = scene.frame_end
    settings, collisions = cloth.settings, cloth.collision_settings
    settings.quality, settings.mass, settings.use_dynamic_mesh = STEPS, VERTEX_KG, True
    settings.vertex_group_mass, settings.pin_stiffness = "Pinned", PIN_STIFFNESS
    settings.tension_stiffness = settings.compression_stiffness = STIFFNESS
    settings.bending_stiffness = BENDING
    collisions.use_collision, collisions.use_self_collision = False, True
    collisions.collision_quality, collisions.self_friction = COLLISION_STEPS, 0.0
    collisions.self_distance_min, collisions.vertex_group_self_collisions = DISTANCE_MM / UNIT_MM, "Still"
    return skin
