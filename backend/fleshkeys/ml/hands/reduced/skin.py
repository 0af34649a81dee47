"""A face's flesh, condensed to its skin, as a hand model stores it. All is in head space, in millimetres.

Its M nodes are points of the skin, whose displacements the basis spreads to all V welded vertices. Its S sensors are
collision spheres, which meet the collider. The compliance says how a force on one node moves the others.
"""

from functools import cached_property

import numpy as np

from fleshkeys.anatomy.bone_motion import BoneMarkers
from fleshkeys.ml.hands.reduced.bones import Bones
from fleshkeys.ml.hands.reduced.parameters import MAX_UNMEASURED_SHARE
from fleshkeys.ml.hands.reduced.stencils import Stencils
from fleshkeys.protocol.messages import Message


class ReducedSkin:
    """`stored` has the arrays of `condensation.condense`."""

    def __init__(self, stored: Message) -> None:
        self.mesh = stored.group("mesh")  # for `PushOut`
        self.basis = Stencils.from_arrays(stored.group("basis"))  # from nodes to vertices
        self.bones = Bones(stored.group("bones"))

        self.nodes = stored.group("nodes")  # (M, ...) each, at rest
        self.node_vertices = Stencils.from_arrays(stored.group("nodes/vertices"))
        self.node_count = len(self.node_vertices)

        compliance = stored.group("compliance")
        blocks = compliance["blocks"].astype(np.float32) / 1000
        self.compliance = compliance["starts"], compliance["nodes"], blocks  # CSR by loaded node, in mm/mN

        self.sensors = stored.group("sensors")  # (S, ...) each, at rest
        self.sensor_vertices = Stencils.from_arrays(stored.group("sensors/vertices"))
        self.sensor_nodes = Stencils.from_arrays(stored.group("sensors/nodes"))
        is_unmeasured = np.diff(compliance["starts"]) == 0
        unmeasured_shares = abs(self.sensor_nodes.matrix(self.node_count)) @ is_unmeasured.astype(float)
        self.takes_load = unmeasured_shares < MAX_UNMEASURED_SHARE  # (S,)

        self.jaw = stored.group("jaw")
        self.jaw_directions = self.jaw["directions"]  # (J, V, 3), as in `JawShapes`
        self.sensor_jaw_directions = self._at_jaw_directions(self.sensor_vertices)  # (S, 3, J)
        self.node_jaw_directions = self._at_jaw_directions(self.node_vertices)  # (M, 3, J)

    def _at_jaw_directions(self, stencils: Stencils) -> np.ndarray:
        directions = np.zeros((len(stencils), 3, len(self.jaw_directions)), np.float32)
        for shape, at_vertices in enumerate(self.jaw_directions):
            directions[..., shape] = stencils.interpolate_all(at_vertices)
        return directions


class SkinPose:
    """The untouched face's `vertices` (V, 3), as float32, and what follows from them."""

    def __init__(self, skin: ReducedSkin, vertices: np.ndarray) -> None:
        self._skin = skin
        self.vertices = vertices
        self.nodes = skin.node_vertices.interpolate_all(vertices)  # (M, 3)

    @cached_property
    def sensors(self) -> np.ndarray:
        """All the sensors (S, 3)."""
        return self._skin.sensor_vertices.interpolate_all(self.vertices)

    @cached_property
    def jaw_limits(self) -> np.ndarray:
        """The least and the greatest shift (2, J) of the jaw, as `JawShapes.limits` has them."""
        jaw = self._skin.jaw
        motion = self.vertices.take(jaw["markers"], axis=0) - jaw["rest"]
        posed = np.clip(jaw["from_markers"] @ motion.ravel(), 0, jaw["travels"])
        return np.array([-posed, jaw["travels"] - posed], np.float32)

    @cached_property
    def bones(self) -> np.ndarray:
        """The `Bones.placement`."""
        return self.pushed_bones(np.zeros(len(self._skin.jaw_directions)))

    def pushed_bones(self, shift: np.ndarray) -> np.ndarray:
        """Return the `Bones.placement` when the jaw is pushed by a shift (J,)."""
        skin = self._skin
        markers = skin.jaw["markers"]
        pushed = self.vertices.take(markers, axis=0) + np.tensordot(shift, skin.jaw_directions.take(markers, axis=1), 1)
        return skin.bones.placement(BoneMarkers(markers, skin.jaw["rest"], skin.jaw["weights"]).fit(pushed))
