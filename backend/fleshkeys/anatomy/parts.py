"""Tell teeth, eyeballs and lashes apart by where each sheet lies and how the shapes move it. In head space."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.anatomy.bone_motion import Markers, jaw_markers
from fleshkeys.rig.topology import area_normals, dots, lengths, vertex_areas, vertex_normals, voxel_labels


class Part(IntEnum):
    SKIN = 0
    TEETH = 1  # teeth and gums: rigid, and the skin collides with them
    EYE = 2  # rigid, and the lids stay outside
    TONGUE = 3  # anything else in the mouth: left as the artist posed it
    RIDER = 4  # lashes, brows, hair and all the rest: they follow the skin


@dataclass(frozen=True, eq=False)
class Eyeball:
    triangles: np.ndarray
    centre: np.ndarray
    radius: float


def label_sheets(
    vertices: np.ndarray,
    triangles: np.ndarray,
    deltas: np.ndarray,
    sheet: np.ndarray,
    is_skin: np.ndarray,
    outer: np.ndarray,
    eyes: np.ndarray,
) -> tuple[np.ndarray, list[Eyeball]]:
    """The Part (T,) of each triangle, and the eyeballs behind the landmarks `eyes` (2, 3)."""
    area = lengths(area_normals(vertices, triangles)) + 1e-12
    total = np.bincount(sheet, area)
    middles = vertices[triangles].mean(axis=1)

    def mostly(mask: np.ndarray, share: float) -> np.ndarray:
        return (np.bincount(sheet, area * mask) > share * total)[sheet] & ~is_skin

    part = np.where(is_skin, Part.SKIN, Part.RIDER)
    in_mouth = ~is_skin & (np.abs(middles - (0, 55, 0)) < (55, 60, 45)).all(axis=1)
    if in_mouth.any() and outer.any():
        seen = np.flatnonzero(outer)[np.unique(voxel_labels(vertices[outer], 3.0), return_index=True)[1]]
        _, first, voxel = np.unique(voxel_labels(middles[in_mouth], 1.5), return_index=True, return_inverse=True)
        nearest = seen[cKDTree(vertices[seen], compact_nodes=False).query(middles[in_mouth][first])[1]][voxel]
        behind = dots(middles[in_mouth] - vertices[nearest], vertex_normals(vertices, triangles[is_skin])[nearest]) < 0
        # Where a mask has no mouth wall, the skin nearest to a molar may be the open edge of a lip.
        in_mouth[in_mouth] = behind | (np.abs(middles[in_mouth] - (0, 55, 0)) < (36, 35, 22)).all(axis=1)
        in_mouth = mostly(in_mouth, 0.6)
        rigid = np.zeros(len(triangles), bool)
        rigid[in_mouth] = unstretched(vertices, triangles[in_mouth], deltas)
        part[in_mouth] = Part.TONGUE
        part[rigid & mostly(rigid, 0.5)] = Part.TEETH

    eyeballs = []
    for eye in eyes:
        near = mostly(lengths(middles - (eye + np.array((0, 12, 0)))) < 32, 0.9)
        steady = [s for s in np.unique(sheet[near]) if _affine(vertices, np.unique(triangles[sheet == s]), deltas)]
        globes = [ball for s in steady if total[s] > 100 and (ball := _globe(vertices, triangles[sheet == s], eye))]
        if globes:
            ball = max(globes, key=lambda globe: globe.radius)
            inside = mostly(lengths(middles - ball.centre) < 1.2 * ball.radius, 0.95) & np.isin(sheet, steady)
            part[inside] = Part.EYE
            eyeballs.append(Eyeball(np.r_[ball.triangles, triangles[inside]], ball.centre, ball.radius))
    return part, eyeballs


def find_jaw(
    vertices: np.ndarray, triangles: np.ndarray, part: np.ndarray, deltas: np.ndarray, opening: np.ndarray
) -> Markers:
    """Lower teeth show the jaw's motion better than any skin, if its `opening` (V, 3) moves them."""
    teeth = triangles[part == Part.TEETH]
    on_jaw = teeth if np.count_nonzero(lengths(opening[teeth]).min(axis=1) > 2) > 10 else triangles[part == Part.SKIN]
    return jaw_markers(vertices, deltas, vertex_areas(vertices, on_jaw), opening)


def unstretched(vertices: np.ndarray, triangles: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """The mask (T,) of the triangles whose sides no shape lengthens or shortens by more than 6%."""
    a, b = triangles, np.roll(triangles, 1, axis=1)
    side = (vertices[a] - vertices[b]).astype(np.float32)
    rest, rigid = lengths(side), np.ones(len(triangles), bool)
    corners = np.unique(triangles)
    for delta in deltas:
        if delta.take(corners, axis=0).any():
            posed = lengths(side + delta.take(a, axis=0) - delta.take(b, axis=0))
            rigid &= (np.abs(posed - rest) <= 0.06 * rest + 0.02).all(axis=1)
    return rigid


def _affine(vertices: np.ndarray, chosen: np.ndarray, deltas: np.ndarray) -> bool:
    """Whether every shape moves these vertices as one: a turned eyeball does, a strip that blinks does not."""
    basis = np.linalg.qr(np.c_[vertices[chosen], np.ones(len(chosen))])[0]
    motion = deltas[:, chosen]
    return bool(np.abs(motion - basis @ (basis.T @ motion)).max(initial=0) < 0.5)


def _globe(vertices: np.ndarray, triangles: np.ndarray, eye: np.ndarray) -> Eyeball | None:
    """The sphere through the triangles, if they are all or part of one that sits behind the lids."""
    points = vertices[np.unique(triangles)]
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], dots(points, points), rcond=None)[0][:3]
    radii = lengths(points - centre)
    x, y, z = centre - eye
    radius = float(radii.mean())
    sound = len(points) > 12 and 6 < radius < 35 and radii.std() < 0.12 * radius and y > 2 and np.hypot(x, z) < radius
    return Eyeball(triangles, centre, radius) if sound else None
