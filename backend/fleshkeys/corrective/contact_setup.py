"""Hand a head's parts to the contact solver, which knows no anatomy."""

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Eyeball, Part
from fleshkeys.anatomy.visibility import ray_lengths
from fleshkeys.contact.eyeballs import LidContact, map_directions
from fleshkeys.contact.self_contact import SelfContact


def contact_of(head: Head) -> SelfContact:
    lids = [_lid_contact(head, ball) for ball in head.eyeballs]
    hard = head.triangles[head.part == Part.TEETH]
    return SelfContact(head.vertices, head.skin, hard, head.deltas, head.opening, lids)


def _lid_contact(head: Head, ball: Eyeball) -> LidContact:
    directions, start = map_directions(), 1.5 * ball.radius
    radii = start - ray_lengths(head.vertices, ball.triangles, ball.centre + start * directions, -directions)
    radii = np.where(radii > 0.5 * ball.radius, radii, ball.radius)  # the back of an eye is often left open
    return LidContact(head.vertices, head.outer & head.on_skin, np.unique(ball.triangles), ball.centre, radii)
