"""Skin that is pushed must not crumple: contacts that open any fold sharper than the artist made it."""

import math
from typing import Any, no_type_check

import numpy as np

from fleshkeys.contact.contacts import vec5, vec5i
from fleshkeys.contact.ledger import Entries, Ledger, enter
from fleshkeys.physics.runtime import on_device, wp
from fleshkeys.rig.topology import edge_ids, sides

SHARPEST = math.radians(66.0)  # the wedge between two triangles that counts as a crease
WANTED = math.radians(80.0)
SHARPER = math.radians(12.0)  # than in the artist's pose, before it counts


@wp.func
@no_type_check
def _wing(a: wp.vec3, b: wp.vec3, tip: wp.vec3) -> wp.vec4:
    """The way from the edge ab square to the tip, then where along the edge it starts."""
    along = wp.dot(tip - a, b - a) / (wp.length_sq(b - a) + 1.0e-12)
    out = tip - wp.lerp(a, b, along)
    return wp.vec4(out[0], out[1], out[2], along)


@wp.func
@no_type_check
def _wedge(x: wp.array[wp.vec3], h: wp.vec4i) -> float:
    """The angle between a hinge's two triangles: π where they lie flat."""
    edge = x[h[1]] - x[h[0]]
    left, right = wp.cross(edge, x[h[2]] - x[h[0]]), wp.cross(edge, x[h[3]] - x[h[0]])
    return wp.acos(wp.dot(wp.normalize(left), wp.normalize(right)))


@wp.kernel
@no_type_check
def _open(
    hinges: wp.array[wp.vec4i],
    pose: wp.array[wp.vec3],
    x: wp.array[wp.vec3],
    pushed: float,
    strongest: float,
    entries: Entries,
) -> None:
    h = hinges[wp.tid()]
    if wp.max(wp.length_sq(x[h[0]] - pose[h[0]]), wp.length_sq(x[h[1]] - pose[h[1]])) < pushed * pushed:
        return
    edge = x[h[1]] - x[h[0]]
    if wp.dot(wp.cross(edge, x[h[2]] - x[h[0]]), wp.cross(edge, x[h[3]] - x[h[0]])) < 0.0:  # blunt, as nearly all are
        return
    wedge, made = _wedge(x, h), _wedge(pose, h)
    if wedge > SHARPEST or (made < SHARPEST and wedge > made - SHARPER):
        return
    left, right = _wing(x[h[0]], x[h[1]], x[h[2]]), _wing(x[h[0]], x[h[1]], x[h[3]])
    to_left, to_right = wp.vec3(left[0], left[1], left[2]), wp.vec3(right[0], right[1], right[2])
    # The two wings, scaled to the length of the shorter, must have their tips a chord apart.
    shorter = wp.min(wp.length(to_left), wp.length(to_right))
    u, v = shorter / (wp.length(to_left) + 1.0e-9), shorter / (wp.length(to_right) + 1.0e-9)
    weights = vec5(v * (1.0 - right[3]) - u * (1.0 - left[3]), v * right[3] - u * left[3], u, -v, 0.0)
    chord = 2.0 * shorter * wp.sin(0.5 * wp.min(WANTED, made))
    if chord > 0.0:
        apart = wp.normalize(u * to_left - v * to_right)
        enter(entries, vec5i(h[0], h[1], h[2], h[3], h[3]), weights, apart, chord, strongest)


class Creases:
    """The hinges of some triangles: an edge, and the tips of the two triangles on it."""

    def __init__(self, triangles: np.ndarray, device: str = "cpu") -> None:
        first, edge = edge_ids(triangles)
        second = np.flatnonzero(first[edge] != np.arange(len(edge)))
        tips = triangles[:, [2, 0, 1]].ravel()
        hinges = np.c_[sides(triangles)[second], tips[second], tips[first[edge[second]]]]
        self._hinges = on_device(hinges, wp.vec4i, device)

    def open(self, ledger: Ledger, pose: Any, x: Any, pushed: float, strongest: float) -> None:
        """Enter contacts that open the new creases of x, where that is at least `pushed` mm from the artist's `pose`.

        Both are device arrays (V,).
        """
        arguments = [self._hinges, pose, x, pushed, strongest, ledger.entries]
        wp.launch(_open, len(self._hinges), arguments, device=ledger.device)
