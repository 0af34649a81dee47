"""A rig with flesh and bone: prepare it once, then correct any pose of it."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.corrective.frames import Corrected, Frame
from fleshkeys.corrective.paint import painted
from fleshkeys.corrective.parallel import core_count, in_order
from fleshkeys.corrective.pipeline import Pipeline
from fleshkeys.corrective.posed import Posed, locate
from fleshkeys.physics.runtime import choose_device
from fleshkeys.portable.settings import Settings
from fleshkeys.rig.rig import Rig
from fleshkeys.rig.topology import lengths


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
        settings = settings or Settings()
        values = painted(settings, paint or {}, len(rig.vertices))
        self._head = head = find_head(rig, landmarks or {})
        values = {name: value[head.kept] for name, value in values.items()}
        self._pipeline = Pipeline(head, place_skull(head, skull or {}), settings, values, self._device)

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

    def play(self, frames: Iterable[np.ndarray | Frame]) -> Iterator[Corrected]:
        """Results in order. Reads a few frames ahead, on the caller's thread, to use every core."""
        threads = core_count() if self._device == "cpu" else 1
        return in_order(self._correct, self._pipeline.forces.with_inertia(map(self._posed, frames)), threads)

    def preview(self, pose: np.ndarray | Frame, refine: bool = False) -> Corrected:
        """One pose, quickly and roughly, following on from the last one previewed. `refine` asks for full quality."""
        return self.correct(pose)

    def anatomy(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Surfaces (vertices, triangles) in the rig's space: cranium, mandible, muscle, cartilage, flesh."""
        skull, lattice = self._pipeline.skull, self._pipeline.tissue.lattice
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
        posed, tissue = self._posed(pose), self._pipeline.tissue
        crossings = np.bincount(self._pipeline.contact.crossings(posed.linear).ravel(), minlength=len(posed.pose))
        stretches = np.linalg.svd(tissue.cells.gradients(tissue.fit(posed.pose, posed.jaw)), compute_uv=False)
        strain = np.maximum(stretches[:, 0], 1 / np.maximum(stretches[:, 2], 0.1)) - 1
        problems = {
            "crossings": crossings.astype(float),
            "strain": strain[tissue.lattice.vertex_cell] * tissue.lattice.fade,
            "correction": lengths(self._pipeline.correction(posed)[0]),
        }
        return {name: values[self._head.welded] for name, values in problems.items()}

    def _posed(self, given: np.ndarray | Frame) -> Posed:
        return self._pipeline.direct(locate(self._head, given))

    def _correct(self, posed: Posed) -> Corrected:
        correction, figures = self._pipeline.correction(posed)
        return Corrected(posed.frame.pose + posed.to_head.inverse().turn(correction)[self._head.welded], figures)
