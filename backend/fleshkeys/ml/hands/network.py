"""The hand network at play. A frame has these stages:

1. A reduced model follows the collider, on a linear compliance (`reduced.touch`). It is all the memory there is.
2. An MLP corrects each node that has moved, for what is not linear in the flesh (`features`).
3. The nodes' displacements go to the vertices, which are pushed out of the collider (`reduced.push_out`).

[Wagner2025, Ch. 6, Eq. 15] feeds the network its own past outputs. Here the MLP's errors are never fed back.
"""

import numpy as np

from fleshkeys.data.collider import Collider, have_same_topology
from fleshkeys.data.fingertips import find_fingertips
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.mlp import evaluate_mlp, read_mlp_layers
from fleshkeys.inference.parameters import MAX_FRAME_GAP_SECONDS
from fleshkeys.inference.weight_estimation import fit_head_motion
from fleshkeys.ml.hands.features import NodeFeatures, contact_area, node_features
from fleshkeys.ml.hands.parameters import MAX_EXTRAPOLATION
from fleshkeys.ml.hands.reduced.parameters import UNFAMILIAR_DEPTH_MM
from fleshkeys.ml.hands.reduced.push_out import PushOut
from fleshkeys.ml.hands.reduced.skin import ReducedSkin, SkinPose
from fleshkeys.ml.hands.reduced.touch import ReducedState, ReducedTouch
from fleshkeys.protocol.messages import Message


class TouchFollower:
    """The reduced model of a hand model, over one sequence that is given in the rig's space.

    As in the simulator, the history is dropped when time steps back or jumps, or the collider changes.
    """

    to_head: Transform  # From the rig's space, in the last frame,
    pose: SkinPose  # and its untouched face.

    def __init__(self, model: Message) -> None:
        self._rig = model.group("rig")
        self._friction = model.fields["settings"]["friction"]
        self.skin = ReducedSkin(model)
        self._push_out = PushOut(self.skin)
        self._collider: Collider | None = None
        self._time = 0.0
        self._untouched = np.zeros(0)

    def advance(self, pose: np.ndarray, collider: Collider, time: float, untouched: np.ndarray) -> ReducedState:
        """Move on to a frame, whose arguments are those of `HandPlayer.offsets`."""
        if not np.array_equal(untouched, self._untouched):
            self._set_face(pose, untouched)
        vertices = self.to_head(collider.vertices).astype(np.float32)
        if self._collider is None or not have_same_topology(self._collider, collider):
            self._collider = collider
            mesh = vertices, collider.triangles
            fingertips = find_fingertips(*mesh) if collider.fingertips is None else collider.fingertips
            self._touch = ReducedTouch(self.skin, *mesh, fingertips, self._friction)
        elif not 0 <= time - self._time <= MAX_FRAME_GAP_SECONDS:
            self._touch.reset()
        self._time = time
        return self._touch.advance(self.pose, vertices)

    def features(self) -> NodeFeatures:
        """Return those of the last frame, which must have some load."""
        return node_features(self.skin, self.pose, self._touch.state, self._touch.lag)

    def vertex_offsets(self, displacements: np.ndarray) -> np.ndarray:
        """Return the last frame's offsets (V, 3) in head space, for the nodes' displacements (M, 3)."""
        skin = self.skin
        state = self._touch.state
        offsets = np.zeros_like(self.pose.vertices)
        skin.basis.add_nonzero(displacements, offsets)
        if state.jaw_shift.any():
            offsets += np.tensordot(state.jaw_shift, skin.jaw_directions, 1)
        touched = self.pose.vertices + offsets
        self._push_out.apply(self._touch.proxy, state.close, state.close_normals, touched)
        return touched - self.pose.vertices

    def to_rig(self, offsets: np.ndarray) -> np.ndarray:
        """Return offsets (V, 3) in head space as those of the rig's own vertices, in its space."""
        return np.asarray((offsets @ self._vectors_to_rig).take(self._rig["welded"], axis=0))

    def _set_face(self, pose: np.ndarray, untouched: np.ndarray) -> None:
        rig = self._rig
        head_motion = Transform.from_matrix(fit_head_motion(rig["cranium_rest"], pose.take(rig["cranium"], axis=0)))
        self.to_head = Transform(rig["to_head"], -rig["to_head"] @ rig["mouth"]) @ head_motion.inverse()
        self._vectors_to_rig = self.to_head.inverse().linear.T.astype(np.float32)
        self.pose = SkinPose(self.skin, self.to_head(untouched.take(rig["vertices"], axis=0)).astype(np.float32))
        self._untouched = untouched.copy()


class HandNetwork:
    """A `HandPlayer`."""

    def __init__(self, model: Message) -> None:
        self._follower = TouchFollower(model)
        self._layers = read_mlp_layers(model.group("gains"))
        self._max_area = MAX_EXTRAPOLATION * model.fields["largest_contact_mm2"]
        self.touching = False
        self.in_distribution = True

    def offsets(self, pose: np.ndarray, collider: Collider, time: float, untouched: np.ndarray) -> np.ndarray:
        follower = self._follower
        state = follower.advance(pose, collider, time, untouched)
        self.touching = bool(len(state.loaded) or state.unmeasured_depth_mm)
        is_measured = state.unmeasured_depth_mm < UNFAMILIAR_DEPTH_MM
        self.in_distribution = is_measured and contact_area(follower.skin, state) <= self._max_area
        if not self.touching and not len(state.close):
            return np.zeros(pose.shape, np.float32)
        displacements = state.displacements.copy()
        if len(state.loaded):
            features = follower.features()
            gains = evaluate_mlp(self._layers, features.scalars)[0]
            displacements[features.nodes] += np.einsum("nk,nkd->nd", gains, features.vectors)
        return follower.to_rig(follower.vertex_offsets(displacements))
