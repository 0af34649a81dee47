"""A rig with flesh and bone: prepare it once, then correct any pose of it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy.attachments import rider_weights
from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.lattice import Tissue, build_lattice
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.corrective.contact_setup import contact_of
from fleshkeys.corrective.frames import Corrected, Figures, Frame
from fleshkeys.corrective.paint import painted
from fleshkeys.corrective.parallel import core_count, in_order
from fleshkeys.corrective.tissue import TissueModel
from fleshkeys.physics.runtime import choose_device
from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.settings import Settings
from fleshkeys.rig.placement import Placement
from fleshkeys.rig.rig import Rig, numbers
from fleshkeys.rig.topology import lengths


@dataclass(frozen=True, eq=False)
class _Posed:
    """A frame in head space."""

    frame: Frame
    to_head: Placement
    pose: np.ndarray  # (V, 3) welded
    jaw: Placement


class Face:
    """A rig with flesh and bone. The rig's shapes serve as probes of how the face moves; names are never read.

    paint: setting name -> (V,) weights. landmarks: name -> (3,) position in the rig's space, overriding the detected
    "mouth", "left_eye", "right_eye". skull: "cranium" and/or "mandible" -> (vertices, triangles) in the rig's space.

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
    ) -> None:
        self.rig, self._device = rig, choose_device(device)
        self._settings = settings = settings or Settings()
        values = painted(settings, paint or {}, len(rig.vertices))
        self._head = head = find_head(rig, landmarks or {})
        values = {name: value[head.kept] for name, value in values.items()}
        self._skull = place_skull(head, skull or {})
        self._contact = contact_of(head)
        lattice = build_lattice(head, self._skull, self._contact.parted, settings.cell_size)
        self._tissue = TissueModel(
            head, self._skull, lattice, values["stiffness"], values["strain_limit"], self._device
        )
        self._riders, self._strength = rider_weights(head), values["strength"][:, None]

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
        """One pose, at rest: the same pose always gives the same result."""
        return self._correct(self._posed(pose))

    def play(self, frames: Iterable[Frame]) -> Iterator[Corrected]:
        """Results in order. Reads a few frames ahead, on the caller's thread, to use every core."""
        threads = core_count() if self._device == "cpu" else 1
        return in_order(self._correct, map(self._posed, frames), threads)

    def anatomy(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Surfaces (vertices, triangles) in the rig's space: cranium, mandible, muscle, cartilage, flesh."""
        skull, lattice = self._skull, self._tissue.lattice
        surfaces = {"cranium": skull.grid.surface(skull.cranium), "mandible": skull.grid.surface(skull.mandible)}
        for name, tissues in ("muscle", [Tissue.MUSCLE]), ("cartilage", [Tissue.CARTILAGE]), ("flesh", list(Tissue)):
            nodes, triangles = np.unique(lattice.surface(np.isin(lattice.tissue, tissues)), return_inverse=True)
            surfaces[name] = lattice.nodes[nodes], triangles.reshape(-1, 3)
        to_rig = self._head.features.to_head.inverse()
        return {name: (to_rig(vertices), triangles) for name, (vertices, triangles) in surfaces.items()}

    def problems(self, pose: np.ndarray | Frame) -> dict[str, np.ndarray]:
        """What is wrong with a linear pose, (V,) each.

        "crossings" is a count, "strain" the tissue's largest stretch factor less 1, and "correction" is in mm.
        """
        posed, lattice = self._posed(pose), self._tissue.lattice
        crossings = np.bincount(self._contact.crossings(posed.pose).ravel(), minlength=len(posed.pose))
        stretches = np.linalg.svd(self._tissue.cells.gradients(self._tissue.fit(posed.pose, posed.jaw)))[1]
        strain = np.maximum(stretches[:, 0], 1 / np.maximum(stretches[:, 2], 0.1)) - 1
        return {
            "crossings": crossings[self._head.welded].astype(float),
            "strain": (strain[lattice.vertex_cell] * lattice.fade)[self._head.welded],
            "correction": lengths(self._correct(posed).vertices - posed.frame.pose) * posed.to_head.scale,
        }

    def _posed(self, given: np.ndarray | Frame) -> _Posed:
        frame = given if isinstance(given, Frame) else Frame(given)
        pose = numbers(frame.pose, np.float64, "The pose's vertices")
        if pose.shape != self.rig.vertices.shape:
            raise FleshKeysError(f"The pose has shape {pose.shape}. Give the rig's {len(self.rig.vertices)} vertices.")
        if not (finite := np.isfinite(pose).all(axis=1)).all():
            raise FleshKeysError(f"Vertex {finite.argmin()} is NaN or infinite in this pose. Repair what moves it.")
        to_head = self._head.locate(pose[self._head.kept])
        pose = to_head(pose[self._head.kept])
        return _Posed(frame, to_head, pose, self._head.jaw.motion(pose))

    def _correct(self, posed: _Posed) -> Corrected:
        tissue, contact, pose = self._tissue, self._contact, posed.pose
        before = contact.crossings(pose)
        seal = contact.seal(before)
        actuated = tissue.actuate(pose, posed.jaw)
        skin = pose + tissue.surface @ (actuated.nodes - actuated.fitted)
        nodes = tissue.settle(actuated, skin, contact.deep(skin), None)
        skin, after = contact.clear(pose + tissue.surface @ (nodes - actuated.fitted), pose, seal)
        correction = self._riders @ (self._strength * (skin - pose))
        if (self._strength < 1).any():
            after = contact.crossings(pose + correction)

        hard_before, hard_after = (int(contact.with_hard(found).sum()) for found in (before, after))
        figures = Figures(
            len(before) - hard_before,
            len(after) - hard_after,
            hard_before,
            hard_after,
            tissue.volume_error(actuated.fitted),
            tissue.volume_error(nodes),
            float(lengths(correction).max()),
        )
        return Corrected(posed.frame.pose + posed.to_head.inverse().turn(correction)[self._head.welded], figures)
