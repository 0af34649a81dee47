"""Seeded heads far from human: the built-in head distorted, and an anime face of many pieces made from nothing.

Each is a `Character`, in millimetres, facing -Y with Z up. Its parts are known, so that a retarget can be judged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay
from trimesh.creation import icosphere, torus

from fleshkeys.data.builtin import builtin_head, builtin_parts
from fleshkeys.data.distortions import BUILTIN_MOUTH_MM, collapse_edges, enlarge_eyes, pull_muzzle
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms, smoothstep


@dataclass(frozen=True)
class Character:
    rig: Rig
    part: np.ndarray  # (V,) names

    def triangles(self, *parts):
        return self.rig.triangles[np.isin(self.part[self.rig.triangles[:, 0]], parts)]

    def mask(self, *parts):
        return np.isin(self.part, parts)


def _human():
    head = builtin_head()
    part = np.full(len(head.vertices), "skin", "U16")
    for name, vertices in builtin_parts().items():
        part[vertices] = name
    return 1000 * head.vertices - BUILTIN_MOUTH_MM, head.triangles, part


def huge_eyes(random):
    """Eyes three times the size, in a head that is wider to hold them."""
    x, triangles, part = _human()
    return Character(Rig(enlarge_eyes(x, random.uniform(2.8, 3.2)), triangles), part)


def no_nose(random):
    x, triangles, part = _human()
    nose = smoothstep(np.abs(x[:, 0]), 32, 18) * smoothstep(x[:, 2], 14, 24) * smoothstep(x[:, 2], 85, 65)
    plane = -6 + 0.25 * x[:, 2] + random.uniform(0, 2)
    x[:, 1] += 0.9 * nose * np.maximum(plane - x[:, 1], 0) * (part == "skin")
    return Character(Rig(x, triangles), part)


def muzzle(random):
    x, triangles, part = _human()
    return Character(Rig(pull_muzzle(x, random.uniform(50, 65)), triangles), part)


def half_the_polygons(random):
    x, triangles, part = _human()
    skin = triangles[part[triangles[:, 0]] == "skin"]
    x, coarse = collapse_edges(x, skin, len(skin) // 2, random)
    return Character(Rig(x, np.r_[coarse, triangles[part[triangles[:, 0]] != "skin"]]), part)


def anime(random, joined=True):
    """A mask with huge flat eyes, a slit of a mouth, and no nose. If `joined`, whites and lining meet their rims."""
    eye_radii = np.array((19.0, random.uniform(15, 21)))
    mouth_radii = np.array((random.uniform(9, 16), 0.15))
    eye_centres = [np.array((side * 36.0, 48.0)) for side in (1, -1)]
    angles = np.linspace(0, 2 * np.pi, 28, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    holes = [(centre, eye_radii) for centre in eye_centres] + [(np.zeros(2), mouth_radii)]

    def on_face(points, lift=0.0):
        """The points (N, 2) on the front of an egg, raised by `lift` mm."""
        x, z = points.T
        return np.c_[x, 0.0075 * x**2 + 0.0022 * (z - 30) ** 2 + 0.008 * np.minimum(z, 0) ** 2 - lift, z]

    def is_in(points, centre, radii):
        return row_norms((points - centre) / radii) < 1

    grid = np.mgrid[-90:90.1:5, -50:130:5].reshape(2, -1).T
    grid = grid[is_in(grid, (0, 45), (88, 82))]
    for centre, radii in holes:
        grid = grid[~is_in(grid, centre, radii + 8)]
    rings = [centre + circle * (radii + step) for centre, radii in holes for step in (0, 2.5, 5.5)]
    points = np.concatenate([*rings, grid])
    skin = Delaunay(points).simplices
    for hole in range(len(holes)):
        skin = skin[~(skin // len(circle) == 3 * hole).all(axis=1)]
    pieces = [("skin", on_face(points), skin)]

    gap = 0.0 if joined else 0.6
    for centre in eye_centres:
        bowl = [
            on_face(centre + circle * eye_radii * scale, -gap - depth)
            for scale, depth in ((1, 0), (0.9, 3), (0.5, 5), (0.01, 5.5))
        ]
        iris = [on_face(centre + circle * eye_radii * (0.55, 0.8) * scale, -2.5) for scale in (1, 0.5, 0.01)]
        arc = circle[1:14]
        lash = [on_face(centre + arc * (eye_radii + step), 0.6) for step in (-0.5, 1.5, 3.5)]
        brow = [on_face(centre + arc[2:-2] * (22, 6) + (0, eye_radii[1] + height), 1.5) for height in (10, 12)]
        pieces += [("white", *_loft(bowl)), ("iris", *_loft(iris))]
        pieces += [("lashes", *_loft(lash, closed=False)), ("brow", *_loft(brow, closed=False))]
        frame = torus(27, 1.0, 24, 6)
        pieces.append(("glasses", frame.vertices[:, [0, 2, 1]] + (centre[0], -9, centre[1]), frame.faces))

    width = mouth_radii[0]
    bag = [on_face(circle * mouth_radii, -gap)]
    bag += [
        on_face(circle * radii, -depth)
        for radii, depth in (((width + 3, 6), 3), ((width + 5, 11), 14), ((0.1, 0.1), 32))
    ]
    pieces.append(("lining", *_loft(bag)))
    across = np.linspace(-width, width, 11)
    for name, heights in (("upper_teeth", (5.0, 2.5, 0.3)), ("lower_teeth", (-0.3, -2.5, -5.0))):
        rows = [on_face(np.c_[across, np.full(11, height)], -3.5 - 0.03 * across**2) for height in heights]
        pieces.append((name, *_loft(rows, closed=False)))
    blob = icosphere(2)
    pieces.append(("tongue", blob.vertices * (0.6 * width, 9, 2.5) + (0, 18, -5), blob.faces))
    for x in np.linspace(-60, 60, 7):
        strand = [
            on_face(np.c_[x + np.array((-6, 0, 6)) * (z - 70) / 70, np.full(3, z)], 7) for z in (75, 95, 115, 140)
        ]
        pieces.append(("hair", *_loft(strand, closed=False)))

    starts = np.cumsum([0] + [len(vertices) for _, vertices, _ in pieces])
    triangles = np.concatenate([faces + start for (_, _, faces), start in zip(pieces, starts, strict=False)])
    part = np.concatenate([np.full(len(vertices), name, "U16") for name, vertices, _ in pieces])
    return Character(Rig(np.concatenate([vertices for _, vertices, _ in pieces]), triangles), part)


def loose_anime(random):
    return anime(random, joined=False)


def _loft(rows, closed=True):
    """The vertices and triangles of a surface through rows of points."""
    count = len(rows[0])
    column = np.arange(count if closed else count - 1)
    a = (count * np.arange(len(rows) - 1)[:, None] + column).ravel()
    b = (count * np.arange(len(rows) - 1)[:, None] + (column + 1) % count).ravel()
    return np.concatenate(rows), np.r_[np.c_[a, b, b + count], np.c_[a, b + count, a + count]]


CHARACTERS = (huge_eyes, no_nose, muzzle, half_the_polygons, anime, loose_anime)
