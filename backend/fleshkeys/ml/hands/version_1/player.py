"""Playback of a version 1 hand network: from a posed rig and a collider to its features, and on to offsets."""

from collections.abc import Mapping

import numpy as np

from fleshkeys.data.collider import Collider, have_same_topology
from fleshkeys.data.fingertips import find_fingertips
from fleshkeys.geometry.mesh import voxel_labels
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.inertia import MAX_FRAME_GAP_SECONDS
from fleshkeys.inference.pinch_detection import thumb_finger_pairs
from fleshkeys.inference.weight_estimation import fit_head_motion
from fleshkeys.ml.hands.version_1.network import HandNetwork
from fleshkeys.ml.hands.version_1.parameters import COLLIDER_POINT_SPACING_MM
from fleshkeys.ml.hands.version_1.touch_features import TouchFeatureExtractor, TouchFeatures
from fleshkeys.ml.model_files import to_single_precision
from fleshkeys.protocol.messages import Message


class Version1Player:
    """Plays a hand network over one sequence, in the rig's space."""

    def __init__(self, model: Message) -> None:
        self._model = to_single_precision(model)
        self._extractor = RigFeatureExtractor(self._model.group("skin"))
        self._network = HandNetwork(self._model)
        self.touching = False  # Whether the last frame had contact,
        self.in_distribution = True  # and whether the training set had its like.

    def offsets(self, pose: np.ndarray, collider: Collider, time: float, untouched: np.ndarray) -> np.ndarray:
        """As `HandPlayer.offsets`. These networks were trained on the linear pose, so `untouched` goes unused."""
        features = self._extractor.extract(pose, collider, time)
        if self._extractor.was_reset:
            self._network = HandNetwork(self._model)
        self.touching = features.is_touching
        self.in_distribution = self._network.is_in_distribution(features)

        to_head = self._extractor.to_head
        vertices = self._model.arrays["points"]
        skin = to_head(pose.take(vertices, axis=0)).astype(np.float32)
        offsets = np.zeros(pose.shape, np.float32)
        offsets[vertices] = to_head.inverse().apply_to_vectors(self._network.step(features, skin))
        return offsets


class RigFeatureExtractor:
    """Features over one sequence. `skin` is the group "skin" of a model's arrays.

    As in the simulator, the history is dropped when time steps back or jumps, or the collider changes.
    """

    def __init__(self, skin: Mapping[str, np.ndarray]) -> None:
        self._skin = skin
        self._rest_to_head = Transform(skin["to_head"], -skin["to_head"] @ skin["mouth"])
        self._extractor = TouchFeatureExtractor(skin)
        self._collider: Collider | None = None
        self._time = 0.0
        self.to_head = Transform()  # From the rig's space, in the last frame.
        self.was_reset = True  # Whether the last frame had no history.

    def extract(self, pose: np.ndarray, collider: Collider, time: float) -> TouchFeatures:
        """Return the next frame's features. `pose` (V, 3) is the untouched face, and `time` is in seconds."""
        skin = self._skin
        head_motion = fit_head_motion(skin["cranium_rest"], pose.take(skin["cranium"], axis=0))
        self.to_head = self._rest_to_head @ Transform.from_matrix(head_motion).inverse()
        vertices = self.to_head(collider.vertices)

        is_new = self._collider is None or not have_same_topology(self._collider, collider)
        if is_new:
            self._bind_collider(collider, vertices)
        self.was_reset = is_new or not 0 <= time - self._time <= MAX_FRAME_GAP_SECONDS
        self._time = time
        if self.was_reset:
            self._extractor = TouchFeatureExtractor(skin)

        sensors = self.to_head(pose.take(skin["sensors"], axis=0)).astype(np.float32)
        points = (self._to_points @ vertices).astype(np.float32)
        return self._extractor.extract(sensors, points, vertices[self._pinch_pairs])

    def _bind_collider(self, collider: Collider, vertices: np.ndarray) -> None:
        """Spread points evenly over a new collider, whose vertices (V, 3) in head space are given."""
        self._collider = collider
        to_samples = sample_surface(vertices, collider.triangles, 2 * COLLIDER_POINT_SPACING_MM)[0]
        self._to_points = to_samples[_one_per_voxel(to_samples @ vertices, COLLIDER_POINT_SPACING_MM)]
        fingertips = collider.fingertips
        if fingertips is None:
            fingertips = find_fingertips(vertices, collider.triangles)
        self._pinch_pairs = thumb_finger_pairs(fingertips)


def _one_per_voxel(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return the index of the first of the points (N, 3) in each occupied voxel."""
    return np.unique(voxel_labels(points, spacing), return_index=True)[1]
