"""The fixed first layer of the regions' MLPs: principal components of the features, and depths of penetration.

A correction starts where a gap closes. Given that hinge, a network need not find it from examples.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fleshkeys.inference.mlp import read_mlp_layers
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.regions import Region

_PSEUDOINVERSE_CUTOFF = 1e-3


@dataclass(frozen=True, eq=False)
class InputLayer:
    """For each of R regions, a map from M centred features to I inputs. The last G of them are clamped at zero."""

    projection: np.ndarray  # (R, M, I)
    depth_biases: np.ndarray  # (R, 1, G)

    @staticmethod
    def from_regions(regions: list[Region]) -> "InputLayer":
        projection = np.array([region.projection for region in regions], np.float32)
        return InputLayer(projection, np.zeros((len(regions), 1, 0), np.float32))

    @property
    def size(self) -> int:
        return self.projection.shape[2]

    def with_depths(
        self, at_rest: np.ndarray, per_shape: np.ndarray, to_features: np.ndarray, feature_mean: np.ndarray
    ) -> "InputLayer":
        """Add the depths of each region's gaps, which are `at_rest` (R, G) and change `per_shape` (R, K, G).

        `to_features` (K, M) maps shape weights to features.
        """
        to_gaps = np.linalg.pinv(to_features, _PSEUDOINVERSE_CUTOFF) @ per_shape
        to_depths = np.asarray(-to_gaps / parameters.GAP_UNIT_MM, np.float32)
        biases = feature_mean @ to_depths - at_rest / parameters.GAP_UNIT_MM
        return InputLayer(np.concatenate([self.projection, to_depths], axis=2), biases[:, None].astype(np.float32))

    def evaluate(self, features: np.ndarray) -> np.ndarray:
        """Return the inputs (R, N, I) for centred features (N, M)."""
        linear, depths = np.split(features @ self.projection, [self._linear_size], axis=2)
        return np.concatenate([linear, np.maximum(depths + self.depth_biases, 0)], axis=2)

    def prepend_to(self, mlps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the arrays of MLPs with this as their first ReLU layer, through which x passes as x⁺ and x⁻."""
        count = self._linear_size
        if count == self.size:
            return {"projection": self.projection, **mlps}
        identity = np.eye(self.size, dtype=np.float32)
        split = np.c_[identity, -identity[:, :count]]
        biases = np.pad(self.depth_biases, ((0, 0), (0, 0), (count, count)))
        (weight, bias), *later = read_mlp_layers(mlps)
        layers = [(np.tile(split, (len(biases), 1, 1)), biases), (split.T @ weight, bias), *later]
        arrays = {"projection": self.projection}
        for depth, (weight, bias) in enumerate(layers):
            arrays |= {f"weight/{depth}": weight, f"bias/{depth}": bias}
        return arrays

    @property
    def _linear_size(self) -> int:
        return self.size - self.depth_biases.shape[2]
