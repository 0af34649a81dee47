"""Simple colliders in head space, and a way to play them on a face."""

import numpy as np
import trimesh

from fleshkeys import Collider, Frame
from fleshkeys.collision.collider_queries import CollisionSpheres

X, Y, Z = np.eye(3)


def ball(radius=8.0):
    mesh = trimesh.creation.icosphere(2, radius)
    return np.array(mesh.vertices), np.array(mesh.faces)


def tube(radius, length=70.0):
    """A closed cylinder from the origin toward -Y."""
    mesh = trimesh.creation.cylinder(radius, length, sections=16)
    return mesh.vertices[:, [0, 2, 1]] - length / 2 * Y, np.array(mesh.faces)


def distance_to_triangles(point, corners):
    """From a point (3,) to the nearest of some triangles (T, 3, 3)."""
    near = corners[np.linalg.norm(corners - point, axis=2).min(axis=1) < 40]
    return np.linalg.norm(trimesh.triangles.closest_point(near, np.tile(point, (len(near), 1))) - point, axis=1).min()


def card(size=100.0):
    """Two triangles in the plane y = 0."""
    return size * np.array([(-1.0, 0, -1), (1, 0, -1), (1, 0, 1), (-1, 0, 1)]), np.array([(0, 1, 2), (0, 2, 3)])


def spheres(positions, normal, radius=0.0, last_push=(0, 0, 0)):
    """Collision spheres under points (N, 3) of thick flesh, all alike."""
    count = len(positions)
    normals = np.tile(normal, (count, 1))
    last_pushes = np.tile(last_push, (count, 1))
    radii = np.full(count, radius)
    return CollisionSpheres(np.arange(count), np.array(positions), normals, radii, last_pushes, np.full(count, 6.0))


def collider_frames(target, shape, places, poses):
    """The shape at each of the places, over one pose or one for each."""
    poses = np.broadcast_to(poses, (len(places), *np.shape(poses)[-2:]))
    return [
        Frame(pose, index / 24, collider=Collider(target.to_rig(shape[0] + place), shape[1]))
        for index, (place, pose) in enumerate(zip(places, poses, strict=True))
    ]
