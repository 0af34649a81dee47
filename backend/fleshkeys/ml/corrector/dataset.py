"""The corrector's dataset: simulated poses of one rig, in one or more materials."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.geometry.mesh import adjacency_matrix, dilate_mask, index_mask, unique_edges
from fleshkeys.ml.corrector.material import material_features
from fleshkeys.ml.corrector.mirror import Mirror
from fleshkeys.ml.datasets import offsets_at
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.parallel.worker_process import Task
from fleshkeys.protocol.messages import Message


@dataclass(frozen=True, eq=False)
class SkinPoints:
    """The n vertices of the skin, and of any riders, that a model corrects."""

    welded_indices: np.ndarray  # (n,) into the head's vertices
    rig_indices: np.ndarray  # (n,) into the rig's
    triangles: np.ndarray  # (T, 3) into the points

    @staticmethod
    def from_shards(head: Head, shards: Iterable[Message], mirror: Mirror | None) -> "SkinPoints":
        """Return the skin that any shard moves, and one ring of vertices around it.

        Lashes and other riders turn with their roots. They keep their form only if they are learned as points too.
        """
        count = len(head.vertices)
        moved_in_rig = np.concatenate([shard.arrays["vertices"] for shard in shards])
        moved = index_mask(head.welded_indices[moved_in_rig], count)
        if mirror:
            moved |= moved[mirror.twins]
        chosen = dilate_mask(moved, adjacency_matrix(unique_edges(head.skin), count)) & head.on_skin
        chosen |= moved & (rider_weights(head).getnnz(axis=1) > 0)
        point_of_vertex = np.cumsum(chosen) - 1
        triangles = head.skin[chosen[head.skin].all(axis=1)]
        return SkinPoints(np.flatnonzero(chosen), head.rig_indices[chosen], point_of_vertex[triangles])


@dataclass(frozen=True, eq=False)
class Subject:
    """N simulated poses of one face in one material, at the n points. Lengths are millimetres of its head space."""

    rest: np.ndarray  # (n, 3) of its linearised rig
    deltas: np.ndarray  # (K, n, 3)
    material: np.ndarray  # (n, M), see `material_features`
    weights: np.ndarray  # (N, K)
    offsets: np.ndarray  # (N, n, 3) that the simulation adds
    validation: np.ndarray  # (N,) which poses are held out of the training

    @staticmethod
    def from_shards(
        setup: FaceSetup,
        weights: np.ndarray,
        shards: list[Message],
        points: SkinPoints,
        validation: np.ndarray,
    ) -> "Subject":
        first = shards[0].arrays
        to_head = first["to_head"].T
        vertices = points.rig_indices
        rest = (first.get("rest", setup.rig.vertices)[vertices] - first["mouth"]) @ to_head
        deltas = first.get("deltas", setup.rig.shape_deltas)[:, vertices] @ to_head
        return Subject(
            rest=rest.astype(np.float32),
            deltas=deltas.astype(np.float32),
            material=material_features(setup, rest[:, 0], lambda values: values[vertices]),
            weights=weights.astype(np.float32),
            offsets=np.concatenate([offsets_at(shard, vertices) for shard in shards]),
            validation=validation,
        )

    def poses(self, weights: np.ndarray) -> np.ndarray:
        """Return the linear blend (..., n, 3) of the weights (..., K)."""
        return self.rest + np.tensordot(weights, self.deltas, 1)


def static_shard_task(setup: FaceSetup, weights: np.ndarray, with_rig: bool) -> Task:
    """Return the task that simulates one shard of poses (N, K). See `datasets.simulate_poses`."""
    return [setup.to_message(), Message("static", {"with_rig": with_rig}, {"weights": weights})]
