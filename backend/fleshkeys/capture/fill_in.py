"""The skin between the landmarks: the motion beyond the shapes that takes each landmark to its target.

The flesh is actuated to the shapes' pose, and simulated with the landmarks as constraints. Its motion is blurred along
the skin, to hide the cells. The smooth field of `compliance` then adds what that leaves, such as at a lid's rim.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fleshkeys.capture.character import Character
from fleshkeys.capture.flesh import LandmarkConstraints
from fleshkeys.capture.parameters import FLESH_BLUR_MM, LANDMARK_TOLERANCE_MM, OWN_FACE_NOISE_MM


class SkinFill:
    """For the landmarks of an embedding (N, V), between which the skin's compliance is `covariance` (N, N)."""

    def __init__(self, character: Character, embedding: sparse.csr_matrix, covariance: np.ndarray) -> None:
        self._character = character
        self._embedding = embedding
        self._to_vertices = embedding.T.tocsr()
        self._covariance = covariance
        self._precision = np.linalg.inv(covariance + OWN_FACE_NOISE_MM**2 * np.eye(len(covariance)))
        self._blur = character.laplacian.factorize_screened(FLESH_BLUR_MM)
        self._blur_weights = character.laplacian.area[:, None] / FLESH_BLUR_MM**2

    def simulated(self, blended: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Return the motion (V, 3) to add to that of the shapes, `blended` (V, 3), for a SolvedTake's forces (N, 3)."""
        offsets = self._covariance @ forces
        if np.abs(offsets).max() < LANDMARK_TOLERANCE_MM:
            return self.smooth(forces)
        in_flesh = self._constraints.displacement(self._character.head.vertices + blended, offsets)
        motion = self._blur.solve(self._blur_weights * in_flesh)
        return motion + self.smooth(self._precision @ (offsets - self._embedding @ motion))

    def smooth(self, forces: np.ndarray) -> np.ndarray:
        """Return the motion (V, 3) of the smooth field alone."""
        return self._character.compliance.displacement(self._to_vertices @ forces)

    @cached_property
    def _constraints(self) -> LandmarkConstraints:
        return LandmarkConstraints(self._character.head, self._character.tissue, self._embedding)
