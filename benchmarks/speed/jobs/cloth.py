"""Blender's Cloth with self-collision, on the skin alone, softly pinned to the animated shape keys."""

import time

import bpy
import numpy as np

from benchmarks.speed.jobs.skin import Skin
from tests.blender.scenes import add_group, add_mesh, points, set_pose

UNIT_MM = 100.0  # the head is ten times life size, since Cloth keeps no distance under 0.001 units
DISTANCE_MM = 0.3
PIN_WEIGHT, PIN_STIFFNESS = 0.9, 50.0
VERTEX_KG, STIFFNESS, BENDING = 0.01, 15.0, 0.5
STEPS, COLLISION_STEPS = 5, 2
LEAD_IN = 4  # frames from the baseline's start, in which the skin does not cross, to the take's first row
FPS = 60
FEWEST = 3  # frames, for the measures


def measure(rig, take, out, seconds):
    """Plays the take until `seconds` have gone by. The lead-in is not counted."""
    skin = Skin(rig)
    weights = skin.weights(take)
    obj = _add_skin(skin, weights)
    for frame in range(1, LEAD_IN + 1):
        points(obj, frame)
    results = []
    start = time.perf_counter()
    while len(results) < len(weights) and (len(results) < FEWEST or time.perf_counter() - start < seconds):
        results.append(UNIT_MM * points(obj, LEAD_IN + 1 + len(results)))
    frame_seconds = (time.perf_counter() - start) / len(results)
    skin.write_cache(out, weights, results)
    return {"frame": frame_seconds, "frames": len(results), "version": bpy.app.version_string}


def _add_skin(skin, weights):
    bpy.ops.wm.read_homefile(use_empty=True)
    scene = bpy.context.scene
    scene.render.fps, scene.frame_end, scene.use_gravity = FPS, LEAD_IN + len(weights), False
    names = skin.rig.shape_names
    obj = add_mesh("Skin", skin.rest / UNIT_MM, skin.triangles, zip(names, skin.deltas / UNIT_MM, strict=True))
    lead_in = np.linspace(skin.start_weights, weights[0], LEAD_IN, endpoint=False)
    for frame, row in enumerate(np.r_[lead_in, weights], 1):
        set_pose(obj, dict(zip(names, row, strict=True)), frame)

    add_group(obj, "Pinned", np.where(skin.is_moving, PIN_WEIGHT, 1.0))
    add_group(obj, "Still", ~skin.is_moving | skin.is_sculpted_crossing)
    cloth = obj.modifiers.new("Cloth", "CLOTH")
    cloth.point_cache.frame_end = scene.frame_end
    settings, collisions = cloth.settings, cloth.collision_settings
    settings.quality, settings.mass, settings.use_dynamic_mesh = STEPS, VERTEX_KG, True
    settings.vertex_group_mass, settings.pin_stiffness = "Pinned", PIN_STIFFNESS
    settings.tension_stiffness = settings.compression_stiffness = STIFFNESS
    settings.bending_stiffness = BENDING
    collisions.use_collision, collisions.use_self_collision = False, True
    collisions.collision_quality, collisions.self_friction = COLLISION_STEPS, 0.0
    collisions.self_distance_min, collisions.vertex_group_self_collisions = DISTANCE_MM / UNIT_MM, "Still"
    return obj
