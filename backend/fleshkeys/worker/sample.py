"""The worker's job behind Add Sample: the built-in head, and a rigged hand that pokes, strokes and pinches it."""

import numpy as np

from fleshkeys.gestures.moves import FPS, sample_shot
from fleshkeys.gestures.stage import Stage
from fleshkeys.portable.messages import Message
from fleshkeys.rig.builtin import builtin_head
from fleshkeys.rig.hand import BONES


def sample(request: Message) -> Message:
    """Everything is in the head's space: metres, Z up. The hand rests where the shot starts, with its fingers open.

    `hand/motion` (F, B, 4, 4) takes each bone from rest to posed, by a turn and a shift alone.
    """
    head = builtin_head()
    shot = sample_shot(Stage.builtin())
    hand, motion = shot.hand, shot.motion()
    rest = motion[0, 0]
    vertices, heads, tails = (p @ rest[:3, :3].T + rest[:3, 3] for p in (hand.vertices, hand.heads, hand.tails))
    arrays = {
        "head/vertices": head.vertices,
        "head/triangles": head.triangles,
        "head/shape_deltas": head.shape_deltas,
        "hand/vertices": vertices,
        "hand/triangles": hand.triangles,
        "hand/weights": hand.weights,
        "hand/heads": heads,
        "hand/tails": tails,
        "hand/parents": hand.parents,
        "hand/motion": motion @ np.linalg.inv(rest),
    }
    fields = {"shape_names": list(head.shape_names), "bone_names": list(BONES), "fps": FPS, "markers": shot.marks}
    return Message("done", fields, arrays)
