"""Hand a head's parts to the contact solver, which knows no anatomy."""

import numpy as np
from scipy.sparse import csgraph

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Eyeball, Part
from fleshkeys.anatomy.visibility import ray_lengths
from fleshkeys.contact.eyeballs import LidContact, map_directions
from fleshkeys.contact.self_contact import SelfContact
from fleshkeys.rig.topology import edges, graph, lengths

LIP_MM = 10.0  # the lips run this far into the mouth from the skin that shows


def contact_of(head: Head, device: str = "cpu") -> SelfContact:
    lids = [_lid_contact(head, ball) for ball in head.eyeballs]
    hard = head.triangles[head.part == Part.TEETH]
    links = edges(head.skin)
    paths = graph(links, len(head.vertices), lengths(head.vertices[links[:, 0]] - head.vertices[links[:, 1]]) + 1e-6)
    inward = csgraph.dijkstra(paths, indices=np.flatnonzero(head.outer), min_only=True, limit=LIP_MM)
    lips = inward <= LIP_MM
    cheeks = ~lips & (np.abs(head.vertices - (0, 25, 0)) < (50, 30, 15)).all(axis=1)
    return SelfContact(head.vertices, head.skin, hard, head.deltas, head.opening, lips, cheeks, lids, device)


def _lid_contact(head: Head, ball: Eyeball) -> LidContact:
    directions, start = map_directions(), 1.5 * ball.radius
    radii = start - ray_lengths(head.vertices, ball.triangles, ball.centre + start * directions, -directions)
    radii = np.where(radii > 0.5 * ball.radius, radii, ball.radius)  # the back of an eye is often left open
    return LidContact(head.vertices, head.outer & head.on_skin, np.unique(ball.triangles), ball.centre, radii)
