"""A set of landmarks on a character: all that calibrating a take needs of the head. A landmark network stores it."""

from dataclasses import dataclass, fields, replace

import numpy as np

from fleshkeys.capture.closure import OpposingLandmarks
from fleshkeys.capture.fitting import LandmarkModel
from fleshkeys.capture.parameters import RIGID_MODEL_DEVIATIONS
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.messages import Message

_MIN_VARIANCE_MM2 = 1e-4  # Eyeballs have no compliance.


@dataclass(frozen=True, eq=False)
class LandmarkLayout:
    """Of a take's `count` landmarks, N are used."""

    count: int
    used: np.ndarray  # (N,)
    model: LandmarkModel  # with a compliance scale of 1, and no noise
    gaps: list[OpposingLandmarks]
    to_rig: Transform  # from head space
    borrowed: bool  # whether the shapes are the built-in head's, retargeted
    exact: bool  # whether the artist said where the landmarks are. A scheme's places are only near those tracked

    def scaled_model(self, compliance_scale: float, noise_variance: np.ndarray | float) -> LandmarkModel:
        """Return the model with the skin's deviation scaled, and with noise in mm²: one value, or (N,)."""
        covariance = compliance_scale**2 * self.model.stray + noise_variance * np.eye(len(self.used))
        return replace(self.model, stray=covariance)

    def rigid_model(self, noise_variance: float) -> LandmarkModel:
        """Return a model for the head's pose, in which a landmark deviates in proportion to how far the shapes move it.

        So only those that stay on the skull count, such as the bridge of the nose and the corners of the eyes.
        """
        model = self.model
        weighted = np.tensordot(np.linalg.inv(model.prior), model.shapes, 1)
        mobility = np.sqrt(np.einsum("knd,knd->n", weighted, model.shapes).clip(0) / 3)
        scales = RIGID_MODEL_DEVIATIONS * mobility / np.sqrt(np.diag(model.stray) + _MIN_VARIANCE_MM2)
        return replace(model, stray=scales[:, None] * model.stray * scales + noise_variance * np.eye(len(scales)))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the layout as a model file holds it."""
        arrays = {f"model/{name}": array for name, array in vars(self.model).items()}
        arrays |= {f"to_rig/{name}": array for name, array in vars(self.to_rig).items()}
        for number, pairs in enumerate(self.gaps):
            arrays |= {f"gaps/{number}/{name}": np.asarray(value) for name, value in vars(pairs).items()}
        return arrays | {name: np.asarray(getattr(self, name)) for name in ("count", "used", "borrowed", "exact")}

    @staticmethod
    def read(arrays: dict[str, np.ndarray]) -> "LandmarkLayout":
        """Return the layout that gave these `arrays`."""
        stored = Message("layout", {}, arrays)
        gaps = []
        for number in range(len(stored.group("gaps")) // len(fields(OpposingLandmarks))):
            pairs = stored.group(f"gaps/{number}")
            gaps.append(OpposingLandmarks(int(pairs["opening"]), pairs["upper"], pairs["lower"], pairs["columns"]))
        return LandmarkLayout(
            int(arrays["count"]),
            arrays["used"],
            LandmarkModel(**stored.group("model")),
            gaps,
            Transform(**stored.group("to_rig")),
            bool(arrays["borrowed"]),
            bool(arrays["exact"]),
        )
