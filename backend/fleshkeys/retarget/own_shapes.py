"""Follow the blink and the open mouth that the artist has already sculpted on the target.

Each is found by what it does to the rims. A retargeted shape that blinks or opens the jaw by some share gets that share
of the difference between the artist's sculpt and our own.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.rims import Rims
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.protocol.vrm_names import FOLLOWED_PRESETS
from fleshkeys.retarget import parameters
from fleshkeys.retarget.lids import LidMotion

_BLINK_NAME = re.compile(r"blink|close|まばたき")
_OPEN_NAME = re.compile(r"(jaw|mouth).?open|(^|[^a-z])aa?$|^あ$")


@dataclass(frozen=True, eq=False)
class _Followed:
    name: str
    difference: np.ndarray  # (Vt, 3) the artist's sculpt less ours
    share: Callable[[np.ndarray], float]  # of it in a delta of the source


class OwnShapes:
    """`shapes` are the target's deltas (Vt, 3) by name. `retarget` takes a delta of the source to the target's."""

    def __init__(
        self, source: Head, target: Head, shapes: Mapping[str, np.ndarray], retarget: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._followed: list[_Followed] = []
        for side, source_eye, target_eye in zip((1, -1), source.openings.eyes, target.openings.eyes, strict=True):
            name = _find_blink(target, target_eye, shapes) if target_eye else None
            if source_eye and name:
                self._follow_blink(source, target, source_eye, side, name, shapes[name], retarget)
        name = _find_open_mouth(target, shapes)
        if name and source.jaw_open_delta.any():
            full_turn = _jaw_turn(source, source.jaw_open_delta)

            def share(delta: np.ndarray) -> float:
                return float(np.clip(_jaw_turn(source, delta) @ full_turn / max(full_turn @ full_turn, 1e-9), 0, 1))

            self._followed.append(_Followed(name, shapes[name] - retarget(source.jaw_open_delta), share))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(followed.name for followed in self._followed))

    def correction(self, source_delta: np.ndarray) -> np.ndarray | None:
        """Return what to add (Vt, 3) to the retargeted delta, or None if the artist's shapes have no part in it."""
        shares = [(followed.share(source_delta), followed) for followed in self._followed]
        parts = [share * followed.difference for share, followed in shares if share > parameters.MIN_FOLLOWED_SHARE]
        return np.sum(parts, axis=0) if parts else None

    def _follow_blink(
        self,
        source: Head,
        target: Head,
        eye: Rims,
        side: int,
        name: str,
        sculpt: np.ndarray,
        retarget: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        blink = source.blink_delta * (side * source.vertices[:, :1] > 0)
        full_travel = LidMotion.measure(eye, source.vertices, blink).upper
        if full_travel < parameters.MIN_BLINK_TRAVEL:
            return

        def share(delta: np.ndarray) -> float:
            return float(np.clip(LidMotion.measure(eye, source.vertices, delta).upper / full_travel, 0, 1))

        on_side = smoothstep(side * target.vertices[:, :1], *parameters.MIDLINE_BLEND_MM)  # it may shut both eyes
        self._followed.append(_Followed(name, on_side * sculpt - retarget(blink), share))


def _find_blink(head: Head, eye: Rims, shapes: Mapping[str, np.ndarray]) -> str | None:
    """Return the shape that shuts this eye and leaves the mouth alone: one so named, and most by the upper lid."""
    least, most = parameters.OWN_BLINK_CLOSURE
    scores = {}
    for name, delta in shapes.items():
        motion = LidMotion.measure(eye, head.vertices, delta)
        if least < motion.closure < most and motion.upper > motion.lower and _is_still(head.openings.mouth, delta):
            scores[name] = _name_score(name, _BLINK_NAME) + motion.upper / motion.closure
    return max(scores, key=scores.__getitem__, default=None)


def _find_open_mouth(head: Head, shapes: Mapping[str, np.ndarray]) -> str | None:
    """Return the shape that opens the mouth evenly, mostly with the lower lip, and leaves the eyes alone."""
    mouth = head.openings.mouth
    if mouth is None:
        return None
    width = mouth.width(head.vertices)
    scores = {}
    for name, delta in shapes.items():
        gaps = mouth.gaps(delta)
        opening = gaps.max() / width
        is_even = np.abs(gaps - gaps[::-1]).max() < parameters.OWN_MOUTH_ASYMMETRY * gaps.max()
        by_lower_lip = -(mouth.lower @ delta)[:, 2].min() > parameters.OWN_MOUTH_LOWER_SHARE * gaps.max()
        if opening > parameters.OWN_MOUTH_OPENING and is_even and by_lower_lip:
            stretch = abs(mouth.width(head.vertices + delta) / width - 1)
            name_score = _name_score(name, _OPEN_NAME)
            if name_score or all(_is_still(eye, delta) for eye in head.openings.eyes):
                scores[name] = name_score + min(opening, 1.0) - stretch
    return max(scores, key=scores.__getitem__, default=None)


def _name_score(name: str, pattern: re.Pattern[str]) -> int:
    """A VRM's expression counts for more than the morph targets that it is made of."""
    return bool(pattern.search(name.casefold())) * (2 if name in FOLLOWED_PRESETS else 1)


def _is_still(rims: Rims | None, delta: np.ndarray) -> bool:
    return rims is None or bool(row_norms(rims.dense_points(delta)).max() < parameters.STILL_RIM_MM)


def _jaw_turn(source: Head, delta: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(source.jaw.motion(source.vertices + delta).linear).as_rotvec()
