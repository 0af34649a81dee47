"""The anatomical step of a retarget [Wagner2025, Ch. 5, Eq. 19], with its material controls (Sec. 4.6).

The simulator's own tissue and skull are built in the target, and correct each transferred pose. At the default settings
that correction is zero, so nothing is built. It fades out toward the lids, which keep the eye's opening (Eq. A.2).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.settings import CONTROLS, RETARGET_CONTROLS, Settings
from fleshkeys.retarget import parameters
from fleshkeys.sim.controls.paint import per_vertex_settings, validate_paint
from fleshkeys.sim.frames import Frame
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.pipeline import Pipeline


@dataclass(frozen=True, eq=False)
class Material:
    """The settings that act on a retarget, and their paint (V,) in the target rig's vertex order."""

    settings: Settings = field(default_factory=Settings)
    paint: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @staticmethod
    def validated(settings: Settings, paint: Mapping[str, ArrayLike], vertex_count: int) -> "Material":
        """Raise FleshKeysError for paint that does not fit. Controls that would do nothing get a warning."""
        checked_paint = {name: validate_paint(name, weights, vertex_count) for name, weights in paint.items()}
        changed = [name for name in CONTROLS if getattr(settings, name) != getattr(Settings(), name)]
        unused = [CONTROLS[name].label for name in changed if name not in RETARGET_CONTROLS]
        warnings = [f"A retarget does not use {', '.join(unused)}. Simulate its result for that."] if unused else []
        if "stiffness" in changed and not settings.gravity:
            warnings.append("Stiffness resists a load, and there is none. Raise Gravity to see it.")
        used = Settings(**{name: getattr(settings, name) for name in RETARGET_CONTROLS})
        return Material(used, checked_paint, tuple(warnings))

    @property
    def loads_tissue(self) -> bool:
        """Whether the tissue changes any pose."""
        settings = self.settings
        limits_strain = settings.strain_limit < Settings().strain_limit
        return limits_strain or settings.volume != 1 or bool(settings.preserve_volume or settings.gravity)


class TissueStep:
    """`head` is the target with the transferred shapes. `rest_delta` (Vt, 3) is how the material moves its neutral."""

    def __init__(self, head: Head, material: Material, device: str) -> None:
        values = per_vertex_settings(material.settings, material.paint, len(head.welded_indices))
        welded_values = {name: value[head.rig_indices] for name, value in values.items()}
        self._head = head
        self._freedom = (head.on_skin * _off_lids(head))[:, None]
        self._pipeline = Pipeline(head, {}, material.settings, welded_values, device)
        self.rest_delta = self._displacement(head.vertices, Transform())

    def apply(self, delta: np.ndarray, jaw: Transform) -> np.ndarray:
        """Return the skin's delta (Vt, 3) as the tissue lets it be, measured from the neutral plus `rest_delta`."""
        return delta + self._displacement(self._head.vertices + delta, jaw) - self.rest_delta

    def _displacement(self, pose: np.ndarray, jaw: Transform) -> np.ndarray:
        pipeline = self._pipeline
        posed = pipeline.apply_controls(HeadSpacePose(Frame(pose), self._head.features.to_head, pose, pose, jaw))
        return (pipeline.tissue_stage.deform(posed).apply(posed.pose) - pose) * self._freedom


def _off_lids(head: Head) -> np.ndarray:
    """Return weights (V,) that rise from 0 on the lids to 1 away from them."""
    rims = [eye.dense_points(head.vertices) for eye in head.openings.eyes if eye]
    distance = cKDTree(np.concatenate([head.eyes, *rims])).query(head.vertices)[0]
    return smoothstep(distance, *parameters.LID_ZONE_MM)
