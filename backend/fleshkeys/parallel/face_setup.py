"""All that makes a `Face`, in a form that can travel to another process."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.quick_import import quick_import

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face


@dataclass(frozen=True, eq=False)
class FaceSetup:
    """The arguments of `Face`."""

    rig: Rig
    settings: Settings = field(default_factory=Settings)
    paint: Mapping[str, np.ndarray] = field(default_factory=dict)
    landmarks: Mapping[str, np.ndarray] = field(default_factory=dict)
    skull: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    device: str | None = None
    cache: bool = True

    def build_face(self) -> "Face":
        face_class: type[Face] = quick_import("fleshkeys.sim.face").Face  # which starts Warp
        return face_class(
            self.rig,
            self.settings,
            paint=self.paint,
            landmarks=self.landmarks,
            skull=self.skull,
            device=self.device,
            cache=self.cache,
        )

    def quasistatic(self) -> "FaceSetup":
        """At full strength, and with no inertia: then a correction depends on the pose alone."""
        paint = {name: weights for name, weights in self.paint.items() if name != "strength"}
        return replace(self, settings=replace(self.settings, strength=1.0, inertia=0.0), paint=paint)

    def to_message(self) -> Message:
        """The request that has a worker prepare this face."""
        rig = self.rig
        arrays = {"vertices": rig.vertices, "triangles": rig.triangles, "probes": rig.shape_deltas}
        arrays |= {f"paint/{name}": np.asarray(weights, float) for name, weights in self.paint.items()}
        arrays |= {f"landmark/{name}": np.asarray(point, float) for name, point in self.landmarks.items()}
        for name, (vertices, triangles) in self.skull.items():
            arrays[f"skull_vertices/{name}"] = np.asarray(vertices, float)
            arrays[f"skull_triangles/{name}"] = np.asarray(triangles, np.int32)
        fields = {
            "probe_names": rig.shape_names,
            "settings": asdict(self.settings),
            "device": self.device,
            "cache": self.cache,
        }
        return Message("prepare", fields, arrays)

    @staticmethod
    def from_message(request: Message) -> "FaceSetup":
        arrays = request.arrays
        return FaceSetup(
            Rig(arrays["vertices"], arrays["triangles"], tuple(request.fields["probe_names"]), arrays["probes"]),
            Settings(**request.fields["settings"]),
            request.group("paint"),
            request.group("landmark"),
            FaceSetup.skull_from_message(request),
            request.fields.get("device"),
            request.fields.get("cache", True),
        )

    @staticmethod
    def skull_from_message(message: Message) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        triangles = message.group("skull_triangles")
        return {name: (points, triangles[name]) for name, points in message.group("skull_vertices").items()}
