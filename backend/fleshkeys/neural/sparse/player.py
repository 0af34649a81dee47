"""A landmark network at play."""

from dataclasses import replace

import numpy as np

from fleshkeys.capture.casting import Casting, Hints, cast
from fleshkeys.capture.fitting import FEWEST
from fleshkeys.capture.layout import Layout
from fleshkeys.capture.performance import Performance, lost_warning, take_figures
from fleshkeys.farm.setup import Setup
from fleshkeys.neural.corrector.binding import bind, seat
from fleshkeys.neural.mark import check_mesh, same_shapes
from fleshkeys.neural.sparse.basis import with_shapes
from fleshkeys.portable.corrector import Corrector
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.landmark_network import Encoder
from fleshkeys.portable.messages import Message
from fleshkeys.rig.landmark_take import LandmarkTake
from fleshkeys.rig.take import interpolate


class LandmarkPlayer:
    """A frame depends on its own landmarks alone. Raises FleshKeysError if the model is not for this rig."""

    def __init__(self, model: Message, setup: Setup) -> None:
        check_mesh(model, setup.rig)
        self.rig = rig = with_shapes(setup.rig, model.group("shapes"), model.fields["borrowed"])
        if not same_shapes(model, rig):
            raise FleshKeysError("The rig's shapes were changed or reordered after the training. Train again.")
        setup = replace(setup, rig=rig, settings=replace(setup.settings, inertia=0.0))
        self.layout, self._encoder = Layout.read(model.group("layout")), Encoder(model.group("encoder"))
        self._corrector = Corrector(bind(model, setup, seat(model, setup)))
        self.warnings: list[str] = self._corrector.bound.fields["warnings"]
        self._working = np.flatnonzero(model.arrays["encoder/most"])
        moves = rig.shape_deltas[self._working].any(axis=(0, 2))
        self._moving = slice(moves.argmax(), len(moves) - moves[::-1].argmax())
        self._deltas = rig.shape_deltas[self._working, self._moving].reshape(len(self._working), -1)

    def weights(self, casting: Casting, points: np.ndarray) -> np.ndarray:
        """(K,) for one frame of a take's points (L, D), of which at least FEWEST are seen."""
        performer = casting.performer
        steadied = self._encoder.steadied(casting.seen(points), performer.neutral, performer.gains, casting.still)
        return self._encoder.weights(*steadied)

    def motion(self, weights: np.ndarray) -> np.ndarray:
        """(V, 3) from the neutral, with anatomy and contact."""
        motion = self._corrector.correction(weights)
        motion[self._moving] += (weights[self._working].astype(np.float32) @ self._deltas).reshape(-1, 3)
        return motion


def perform_by_network(model: Message, setup: Setup, take: LandmarkTake, hints: Hints) -> Performance:
    player = LandmarkPlayer(model, setup)
    casting, frames = cast(player.layout, take, hints), np.arange(len(take))
    shown = frames[np.isfinite(casting.seen(take.points)[..., 0]).sum(axis=1) >= FEWEST]
    weights = interpolate(frames, shown, np.array([player.weights(casting, take.points[frame]) for frame in shown]))
    lost = len(take) - len(shown)
    warnings = [*take.warnings, *player.warnings, *lost_warning(lost, len(take))]
    warnings += ["A landmark network has no touch or inertia. Track without it for those."] * bool(
        take.hands or setup.settings.inertia
    )
    named = weights[:, : len(player.layout.model.shapes)]
    return Performance(
        player.rig,
        model.arrays["cranium"],
        named,
        lambda n: player.motion(weights[n]),
        take_figures(casting, lost),
        warnings,
    )
