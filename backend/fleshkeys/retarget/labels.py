"""Tell the parts of a head that has no shapes to tell them by: each is known by its form and place. In head space."""

from dataclasses import replace

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Eyeball, Part
from fleshkeys.anatomy.visibility import ray_lengths
from fleshkeys.rig.pieces import sheets
from fleshkeys.rig.topology import area_normals, components, dots, edges, lengths, unit

GUMS_MM = 6.0  # in a piece that holds both jaws, what lies this far from the bite belongs to one of them
GLOBE = 1.4  # all of an eyeball lies within so many radii of its centre
SCRAP_MM2 = 25.0  # a strip of lashes, or a tooth, is larger
TONGUE_MM = (25.0, 35.0, 45.0, 55.0)  # behind the lips: where to look for the back of a tongue
CORE_MM = 4.0  # this far under its back is the inside of a tongue
TONGUE_REACH_MM = 35.0  # from there, its sides and tip are no farther than this


def relabelled(head: Head) -> Head:
    """The head with its skin whole, tongues told from teeth, and eyeballs from the strips that lie on them."""
    part, sheet = head.part.copy(), sheets(head.vertices, head.triangles)[0]
    part[_scraps(head, sheet)] = Part.SKIN
    eyeballs = _label_eyes(head, sheet, part)
    _label_mouth(replace(head, part=part.copy()), part)
    return replace(head, part=part, eyeballs=eyeballs)


def pieces(head: Head) -> np.ndarray:
    """A label (V,) for each connected piece that is not skin."""
    return components(edges(head.triangles[head.part != Part.SKIN]), len(head.vertices))


def _scraps(head: Head, sheet: np.ndarray) -> np.ndarray:
    """The mask (T,) of flaps that hang on the skin where three triangles share an edge, as decimation leaves them."""
    area = np.bincount(sheet, lengths(area_normals(head.vertices, head.triangles)))
    sewn = np.bincount(sheet, head.on_skin[head.triangles].mean(axis=1)) / np.bincount(sheet)
    return ((area < SCRAP_MM2) & (sewn > 0.5))[sheet]


def _label_eyes(head: Head, sheet: np.ndarray, part: np.ndarray) -> list[Eyeball]:
    """A globe, cornea or iris is round; a strip runs along the lids. Writes to `part` (T,)."""
    middles, eyeballs = head.vertices[head.triangles].mean(axis=1), []
    for ball in head.eyeballs:
        astray = np.bincount(sheet, (lengths(middles - ball.centre) > GLOBE * ball.radius) | (part == Part.SKIN))
        for label in np.flatnonzero(astray == 0):
            width, _, height = np.ptp(middles[sheet == label], axis=0)
            part[sheet == label] = Part.EYE if height > 0.75 * width else Part.RIDER
        near = (part == Part.EYE) & (lengths(middles - ball.centre) < 2 * ball.radius)
        eyeballs += [replace(ball, triangles=head.triangles[near])] if near.any() else []
    return eyeballs


def _label_mouth(head: Head, part: np.ndarray) -> None:
    """An arch is hollow behind its front teeth; a tongue is not. Writes to `part` (T,)."""
    in_mouth, piece = np.isin(part, (Part.TEETH, Part.TONGUE)), pieces(head)[head.triangles[:, 0]]
    mouth = [np.flatnonzero((piece == label) & in_mouth) for label in np.unique(piece[in_mouth])]
    for mine in mouth:
        points = head.vertices[head.triangles[mine]].mean(axis=1)
        width, length, _ = np.ptp(points, axis=0)
        inside = (np.abs(points[:, 0]) < 0.2 * width) & (points[:, 1] > points[:, 1].min() + 0.5 * length)
        flat = inside.mean() > 0.05 and length > 20 and width < 0.95 * length
        part[mine] = Part.TONGUE if flat and points[:, 2].max() < 2 * GUMS_MM else Part.TEETH
    if not (part == Part.TONGUE).any():
        for mine in mouth:
            part[mine[_mound(head.vertices, head.triangles[mine])]] = Part.TONGUE


def _mound(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The mask (T,) of a tongue in one piece with the gums: it is all that can be seen from inside it."""
    middles, normals = vertices[triangles].mean(axis=1), area_normals(vertices, triangles)
    seen, area = np.zeros(len(triangles), bool), lengths(normals)
    for core in _cores(vertices, triangles):
        arms = middles - core
        clear = ray_lengths(vertices, triangles, np.broadcast_to(core, arms.shape), unit(arms)) > lengths(arms) - 0.1
        if area[clear] @ (dots(arms, normals)[clear] > 0) > 0.8 * area[clear].sum():  # under a palate it sees fronts
            seen |= clear
    if not seen.any():
        return seen
    tongue = _largest(triangles, seen, area)
    if tongue.all():
        return ~tongue
    tongue = ~_largest(triangles, ~tongue, area)  # with any folds that hid from the cores
    return tongue & (np.ptp(middles[tongue, 0]) < 0.9 * np.ptp(middles[:, 0]))  # or it is the arch itself


def _cores(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Points (N, 3) just under the floor of the mouth that have walls on both sides."""
    above = np.array([(0.0, y, 2 * GUMS_MM) for y in TONGUE_MM])
    depth = ray_lengths(vertices, triangles, above, np.broadcast_to((0, 0, -1), above.shape))
    cores = above - np.outer(np.minimum(depth, 2 * TONGUE_REACH_MM) + CORE_MM, (0, 0, 1))
    walls = [ray_lengths(vertices, triangles, cores, np.broadcast_to((x, 0, 0), cores.shape)) for x in (-1, 1)]
    return cores[np.max([depth, *walls], axis=0) < TONGUE_REACH_MM]


def _largest(triangles: np.ndarray, chosen: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The mask (T,) of the largest connected set of the `chosen` triangles."""
    piece = components(edges(triangles[chosen]), triangles.max() + 1)[triangles[:, 0]]
    return chosen & (piece == np.bincount(piece, area * chosen).argmax())
