"""The poses that keys are fitted on. Lips and lids touch in few frames of a take, so those are drawn more often.

Shapes: N poses, K weights of the rig, V vertices, F frames, G gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleshkeys.data.pose_sampling import sample_poses
from fleshkeys.ml.driven_keys import parameters
from fleshkeys.protocol.messages import Message


@dataclass(frozen=True, eq=False)
class PoseSpace:
    """What poses a rig, as `sample_poses` takes it. A weight of 1 is fully on."""

    deltas: np.ndarray  # (K, V, 3)
    names: Sequence[str]
    recorded: np.ndarray | None = None  # (F, K)
    signed: np.ndarray | None = None  # (K,)

    @staticmethod
    def from_message(request: Message) -> "PoseSpace":
        arrays = request.arrays
        return PoseSpace(arrays["effects"], request.fields["names"], arrays.get("recorded"), arrays["signed"])

    def sample(self, count: int, seams: Sequence[tuple[np.ndarray, np.ndarray]] = ()) -> np.ndarray:
        """Return weights (count, K), the neutral first. Each of the `seams` has gaps at rest (G,) and by weight (K, G).

        In some poses, the shapes of a seam get their weights from another pose, in which it is shut. That pose is from
        the same part of the take, so that a block can still be held out.
        """
        poses = sample_poses(self.deltas, self.names, self.recorded, count, self.signed)
        if not seams:
            return poses
        donors = sample_poses(self.deltas, self.names, self.recorded, parameters.DONORS_PER_POSE * count, self.signed)
        owners = np.argmax([np.abs(changes).mean(axis=1) for _, changes in seams], axis=0)
        random = np.random.default_rng(0)
        for seam, (at_rest, changes) in enumerate(seams):
            gaps = np.quantile(at_rest + donors[1:] @ changes, parameters.SHUT_QUANTILE, axis=1)
            shut = donors[1:][gaps < parameters.SHUT_GAP_MM]
            rows = 1 + np.flatnonzero(random.random(count - 1) < parameters.SHUT_FRACTION)
            if len(shut):
                poses[rows] = np.where(owners == seam, shut[rows * len(shut) // count], poses[rows])
        return poses
