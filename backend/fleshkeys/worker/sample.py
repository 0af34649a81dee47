"""The worker's request behind Add Sample: the built-in head, and a rigged hand that pokes, strokes and pinches it."""

import numpy as np

from fleshkeys.data.appearance.head import builtin_appearance, linear_colour
from fleshkeys.data.appearance.parameters import MATERIALS
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.hand import BONES, Hand
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.gestures.animation import FPS, sample_shot
from fleshkeys.sim.gestures.target import GestureTarget


def sample(request: Message) -> Message:
    """Everything is in the head's space: metres, Z up."""
    head = builtin_head()
    shot = sample_shot(GestureTarget.builtin())
    arrays = {"head/vertices": head.vertices, "head/triangles": head.triangles, "head/shape_deltas": head.shape_deltas}
    appearance = builtin_appearance()
    arrays |= with_prefix("appearance", {name: getattr(appearance, name) for name in ("uvs", "tints", "materials")})
    arrays["appearance/texture"] = np.frombuffer(appearance.colour_png, np.uint8)
    fields = {
        "materials": [
            (name, [*linear_colour(each.colour).tolist(), each.opacity, each.roughness])
            for name, each in MATERIALS.items()
        ],
        "shape_names": list(head.shape_names),
        "bone_names": list(BONES),
        "fps": FPS,
        "markers": shot.phase_frames,
    }
    return Message("done", fields, arrays | rigged_hand("hand", shot.hand, shot.motion()))


def rigged_hand(name: str, hand: Hand, motion: np.ndarray) -> dict[str, np.ndarray]:
    """For an armature that rests where the `motion` (F, B, 4, 4) starts, with its fingers open.

    The motion that is given back takes each bone from there to posed, rigidly.
    """
    rest = motion[0, 0]
    arrays = {part: getattr(hand, part) @ rest[:3, :3].T + rest[:3, 3] for part in ("vertices", "heads", "tails")}
    arrays |= {part: getattr(hand, part) for part in ("triangles", "weights", "parents")}
    return with_prefix(name, arrays | {"motion": motion @ np.linalg.inv(rest)})
