"""`Face`, the entry point of the simulation: prepare a rig once, then correct any pose of it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.data.rig import Rig
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.sim.controls.paint import per_vertex_settings
from fleshkeys.sim.face_cache import face_key, load_or_prepare
from fleshkeys.sim.frames import Corrected, Frame
from fleshkeys.sim.pipeline import Pipeline
from fleshkeys.sim.player import Player
from fleshkeys.sim.touch.model import TouchModel

Result = TypeVar("Result")


class Face:
    """A rig with flesh and bone. The rig's shapes serve as probes of how the face moves; names are never read.

    paint: setting name -> (V,) weights. landmarks: name -> (3,) position in the rig's space, overriding the detected
    "mouth", "left_eye", "right_eye". skull: "cranium" and/or "mandible" -> (vertices, triangles) in the rig's space.
    device: "cpu" or "cuda"; None takes a GPU if it is right and faster. If it fails, the CPU takes over.
    cache: whether the prepared face is read from the user's cache, and kept there. The results are the same.

    Raises FleshKeysError if the rig shows no face.
    """

    def __init__(
        self,
        rig: Rig,
        settings: Settings | None = None,
        *,
        paint: Mapping[str, np.ndarray] | None = None,
        landmarks: Mapping[str, np.ndarray] | None = None,
        skull: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
        device: str | None = None,
        cache: bool = True,
    ) -> None:
        self.rig = rig
        device = choose_device(device)
        settings = settings or Settings()
        values = per_vertex_settings(settings, paint or {}, len(rig.vertices))
        landmarks = landmarks or {}
        skull = skull or {}

        def prepare(device: str) -> tuple[Head, Pipeline]:
            head = find_head(rig, landmarks)
            welded_values = {name: value[head.rig_indices] for name, value in values.items()}
            return head, Pipeline(head, skull, settings, welded_values, device)

        def build_player(device: str) -> Player:
            key = face_key(rig, settings, values, landmarks, skull, device) if cache else None
            head, pipeline = load_or_prepare(key, prepare, device)
            self._head = head
            return Player(head, pipeline)

        self._player = CpuFallback(build_player, device)

    @property
    def device(self) -> str:
        """Where the work is done now: "cpu" or "cuda"."""
        return self._player.device

    @property
    def millimetre(self) -> float:
        """The length of a life-size millimetre in the rig's units."""
        return 1 / self._head.features.to_head.scale

    @property
    def axes(self) -> np.ndarray:
        """Rows (3, 3): the head's left, back and up, in the rig's space."""
        return self._head.features.to_head.linear * self.millimetre

    @property
    def landmarks(self) -> dict[str, np.ndarray]:
        """The mouth and the two eyes, in the rig's space."""
        return dict(self._head.features.landmarks)

    def correct(self, pose: np.ndarray | Frame) -> Corrected:
        """Simulate one pose (V, 3) statically, with any collider pressed straight in. No earlier frame affects it."""
        return self._player.run(lambda player: player.correct(pose))

    def play(self, frames: Iterable[np.ndarray | Frame]) -> Iterator[Corrected]:
        """Simulate a sequence, in order. Reads a few frames ahead, on the caller's thread, to use every core."""
        return self._player.stream(Player.play, frames)

    def preview(self, pose: np.ndarray | Frame, refine: bool = False) -> Corrected:
        """Simulate one pose as the frame after the last preview. It is the full result: `refine` has no effect."""
        return self._player.run(lambda player: player.preview(pose))

    def anatomy(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return surfaces (vertices, triangles) in the rig's space: cranium, mandible, muscle, cartilage, flesh."""
        skull = self._pipeline.skull
        lattice = self._player.run(lambda player: player.pipeline.touch_model.tissue.lattice)
        surfaces = {"cranium": skull.grid.isosurface(skull.cranium), "mandible": skull.grid.isosurface(skull.mandible)}
        for name, tissues in ("muscle", [Tissue.MUSCLE]), ("cartilage", [Tissue.CARTILAGE]), ("flesh", list(Tissue)):
            surface = lattice.surface(np.isin(lattice.tissue, tissues))
            nodes, triangles = np.unique(surface, return_inverse=True)
            surfaces[name] = lattice.nodes[nodes], triangles.reshape(-1, 3)
        to_rig = self._head.features.to_head.inverse()
        return {name: (to_rig(vertices), triangles) for name, (vertices, triangles) in surfaces.items()}

    def problems(self, pose: np.ndarray | Frame) -> dict[str, np.ndarray]:
        """Return per-vertex diagnostics (V,) of a linear pose.

        "crossings" counts intersections, "strain" is the tissue's largest factor of stretch or compression less 1, and
        "correction" is in mm.
        """
        return self._player.run(lambda player: player.problems(pose))

    @property
    def _pipeline(self) -> Pipeline:
        return self._player.instance.pipeline


def rig_with_controls(face: Face) -> Rig:
    """Return the rig with the settings applied: its neutral simulated, and its shapes paralysed and reshaped.

    It is the rig itself if the settings change neither. What the simulation adds to its poses is small.
    """
    return face._player.run(lambda player: player.rig_with_controls(face.rig))


def single_shape_corrections(face: Face) -> np.ndarray:
    """Return the correction (K, V, 3) of each of the rig's shapes alone, without contact or external forces."""
    return face._player.run(lambda player: player.single_shape_corrections(face.rig))


def with_touch_model(face: Face, work: Callable[[TouchModel], Result]) -> Result:
    """Return the result of some work on the face's model for touch. If a GPU fails, the work is done again."""
    return face._player.run(lambda player: work(player.pipeline.touch_model))


def face_pipeline(face: Face) -> tuple[Head, Pipeline]:
    """Return the head as the artist made it, and the pipeline that corrects its poses."""
    return face._head, face._pipeline
