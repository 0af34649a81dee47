"""Before the registration, close the source's eyes with its own blink shape where the target's are closed.

A smooth warp would drag the brow down to cover the eye. The blink unfolds the lid instead.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.retarget.registration import parameters
from fleshkeys.retarget.registration.surface import Surface

_EYE_X_SIGNS = {1: -1, 2: 1}  # By index into a surface's contours.


def match_eye_closure(source: Surface, target: Surface) -> Surface:
    """Return the source with each eye as closed as the target's, if it has a shape that closes that eye."""
    head = source.head
    if not len(head.deltas):
        return source
    contours = list(source.contours)
    vertices = head.vertices.copy()
    for eye, x_sign in _EYE_X_SIGNS.items():
        source_eye = source.contours[eye]
        target_eye = target.contours[eye]
        if (
            target_eye.rims
            or not target_eye.detected
            or target_eye.gap >= parameters.CLOSED_EYE_GAP_RATIO * source_eye.gap
        ):
            continue
        upper_lid = _nearest_vertices(source, source_eye.upper, side=1)
        lower_lid = _nearest_vertices(source, source_eye.lower, side=-1)
        closure = np.median((head.deltas[:, lower_lid] - head.deltas[:, upper_lid])[..., 2], axis=1)  # (K,) mm
        if closure.max() <= parameters.MIN_BLINK_CLOSURE * source_eye.gap:
            continue
        weight = min((source_eye.gap - target_eye.gap) / closure.max(), parameters.MAX_BLINK_WEIGHT)
        blink = head.deltas[closure.argmax()] * weight
        # One shape may close both eyes, so only this half of it is used.
        vertices += blink * smoothstep(x_sign * head.vertices[:, :1], *parameters.MIDLINE_BLEND_MM)
        contours[eye] = replace(
            source_eye, upper=source_eye.upper + blink[upper_lid], lower=source_eye.lower + blink[lower_lid]
        )
    return replace(source, head=head.relabelled(replace(head, vertices=vertices)), contours=contours)


def _nearest_vertices(surface: Surface, points: np.ndarray, side: int) -> np.ndarray:
    """Return the nearest skin vertex (N,) to each point (N, 3), leaving out the lids and lips of the other side."""
    candidates = np.flatnonzero(surface.head.on_skin & (side * surface.side >= 0))
    return candidates[cKDTree(surface.head.vertices[candidates]).query(points)[1]]
