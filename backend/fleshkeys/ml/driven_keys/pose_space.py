"""The poses that keys are fitted on. Lips and lids touch in few frames of a take, so those are drawn more often.

Shapes: N poses, K weights of the rig, V vertices, F frames, G gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleshkeys.data.pose_sampling import find_shape_relations, sample_poses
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

    def singles(self) -> np.ndarray:
        """Return the weights (K, K) of each shape alone, or with the one that it undoes."""
        alone = np.eye(len(self.deltas))
        for shape, required in find_shape_relations(self.deltas, self.names).dependencies:
            alone[shape, required] = 1
        return alone

    def sample(self, count: int, seams: Sequence[tuple[np.ndarray, np.ndarray]] = ()) -> np.ndarray:
        """Return weights (count, K), the neutral first. Each of the `seams` has gaps at rest (G,) and by weight (K, G).

        Some poses have one shape alone, as an animator tries it and a recording never has it.
        """
        random = np.random.default_rng(0)
        poses = sample_poses(self.deltas, self.names, self.recorded, count, self.signed)
        if seams:
            self._shut_seams(poses[1:], seams, random)
        alone = poses[parameters.SINGLE_PERIOD :: parameters.SINGLE_PERIOD]
        weights = np.minimum(random.uniform(*parameters.SINGLE_WEIGHTS, (len(alone), 1)), 1)
        alone[:] = weights * np.resize(random.permutation(self.singles()), alone.shape)
        return poses

    def _shut_seams(
        self, poses: np.ndarray, seams: Sequence[tuple[np.ndarray, np.ndarray]], random: np.random.Generator
    ) -> None:
        """In some of the poses (N, K), give the shapes of a seam the weights of another pose, in which it is shut.

        That pose is from the same part of the take, so that a block can still be held out.
        """
        count = len(poses)
        donors = sample_poses(self.deltas, self.names, self.recorded, parameters.DONORS_PER_POSE * count, self.signed)
        owners = np.argmax([np.abs(changes).mean(axis=1) for _, changes in seams], axis=0)
        for seam, (at_rest, changes) in enumerate(seams):
            gaps = np.quantile(at_rest + donors[1:] @ changes, parameters.SHUT_QUANTILE, axis=1)
            shut = donors[1:][(gaps < parameters.SHUT_GAP_MM) & (gaps > -parameters.MAX_OVERLAP_MM)]
            rows = np.flatnonzero(random.random(count) < parameters.SHUT_FRACTION)
            if len(shut):
                poses[rows] = np.where(owners == seam, shut[rows * len(shut) // count], poses[rows])
