"""Train a landmark network on one head and one set of landmarks.

"SparseSoftDECA: Efficient High-Resolution Physics-Based Facial Animation from Sparse Landmarks" puts landmarks in place
of the corrector's weights. Here an encoder turns them into weights, and the corrector itself is trained behind it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.capture.casting import Casting, Hints, cast
from fleshkeys.capture.character import Character
from fleshkeys.capture.performance import laid_out
from fleshkeys.capture.solving import reaching, solve
from fleshkeys.corrective.sampling import diverse_rows, sample_poses
from fleshkeys.farm.setup import Setup
from fleshkeys.neural.corrector.design import SPARSE
from fleshkeys.neural.corrector.lessons import MOVING_MM
from fleshkeys.neural.corrector.own import Course, train_on_rig
from fleshkeys.neural.files import prefixed
from fleshkeys.neural.loop import held_back, repeatable
from fleshkeys.neural.sparse.basis import give_modes, stored_shapes, with_shapes
from fleshkeys.neural.sparse.encoding import least_squares, spoilt, train_encoder
from fleshkeys.neural.workshop import Workshop
from fleshkeys.portable.landmark_network import Encoder
from fleshkeys.portable.messages import Message
from fleshkeys.rig.landmark_take import LandmarkTake
from fleshkeys.rig.progress import Progress
from fleshkeys.rig.rig import Rig
from fleshkeys.rig.topology import lengths

EXAMPLES = 4  # for the encoder, for each pose that is simulated


@dataclass(frozen=True, eq=False)
class Examples:
    """S frames of N landmarks, with what the solver makes of them: the weights of the K shapes of the `rig`."""

    rig: Rig
    points: np.ndarray  # (S, N, 3)
    weights: np.ndarray  # (S, K)
    shapes: np.ndarray  # (K, N, 3) at the landmarks
    skin: np.ndarray  # (K, n, 3) and at some of the moving skin
    stored: Message  # what the model keeps of all this


def examples_of(
    setup: Setup, takes: Sequence[LandmarkTake], hints: Hints, builtin: bool, poses: int, progress: Progress
) -> Examples:
    character = Character(setup.rig, setup.landmarks, builtin, setup.device, progress)
    layout, places = laid_out(character, takes[0], hints)
    head, castings = character.head, [cast(layout, take, hints) for take in takes]
    solved = [solve(casting, take.points, progress) for casting, take in zip(castings, takes, strict=True)]
    points, weights = (np.concatenate([getattr(each, name) for each in solved]) for name in ("points", "weights"))
    points = _varied(character, castings[0], points, weights, EXAMPLES * poses)
    weights, pulls = reaching(castings[0], points, 0.0)
    modes, more = give_modes(character, places, pulls)

    borrowed, shapes = list(character.rig.shape_names) * character.retargeted, stored_shapes(character, modes)
    deltas = np.concatenate([head.deltas, modes])
    moving = np.flatnonzero(head.on_skin & (lengths(head.deltas).max(axis=0) > MOVING_MM))
    return Examples(
        with_shapes(setup.rig, shapes, borrowed),
        points,
        np.c_[weights, more],
        np.array([places @ delta for delta in deltas]),
        deltas[:, moving[:: len(moving) // 2000 + 1]],
        Message("examples", {"borrowed": borrowed}, prefixed("shapes", shapes) | prefixed("layout", layout.arrays())),
    )


def course_of(examples: Examples, materials: int) -> Course:
    return Course.around(examples.rig, examples.weights[::EXAMPLES], materials, gradients=False)


def train_on_landmarks(setup: Setup, examples: Examples, course: Course, workshop: Workshop) -> Message:
    rest = examples.stored.arrays["layout/model/rest"]
    held = np.repeat(held_back(len(course.simulated)), EXAMPLES)
    points, weights, skin = examples.points[~held], examples.weights[~held], examples.skin
    arrays, flat = least_squares(rest, examples.shapes, points, weights), skin.reshape(len(skin), -1).astype(float)
    with repeatable():
        layers, curve = train_encoder(arrays, points, weights, flat @ flat.T / skin.shape[1], workshop)
    corrector, encoder = (
        train_on_rig(replace(setup, rig=examples.rig), course, workshop, SPARSE),
        Encoder(arrays | layers),
    )
    errors = [
        lengths(np.tensordot(encoder.weights(*given) - examples.weights[held][rows], skin, 1)).mean()
        for rows, given in (spoilt(encoder, rest, examples.points[held]) if held.any() else ())
    ]
    fields = corrector.fields | examples.stored.fields
    fields["curves"] = {"landmarks": curve, **fields["curves"]}
    fields["figures"]["landmark_error_mm"] = float(np.mean(errors or [0]))
    return Message(
        "landmarks", fields, corrector.arrays | examples.stored.arrays | prefixed("encoder", arrays | layers)
    )


def _varied(character: Character, casting: Casting, points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Landmarks (count, N, 3), roughly in the recording's order: mixes of its frames, and other poses of the shapes."""
    random, model, head = np.random.default_rng(0), casting.layout.model, character.head
    rows = diverse_rows(head.deltas, weights, count // 4)
    first, second = np.sort(random.choice(rows, count)), random.choice(rows, count)
    mix, gain, chance = random.uniform((-0.3, 0.6, -0.5), (0.5, 1.3, 0.6), (count, 3)).clip(0).T[..., None, None]
    mixed = gain * ((1 - mix) * points[first] + mix * points[second] - model.rest)
    posed = np.tensordot(sample_poses(head.deltas, character.rig.shape_names, weights, count), model.shapes, 1)
    posed += mix * 2 * (points - model.points(weights))[second]
    stray = np.linalg.cholesky(casting.layout.given(casting.give, 1e-4).stray) @ random.normal(size=posed.shape)
    return model.rest + np.where(random.random((count, 1, 1)) < 0.5, mixed, posed) + chance * stray
