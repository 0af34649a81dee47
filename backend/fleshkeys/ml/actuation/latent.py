"""The learned latent: an autoencoder between a pose's P principal components and a shorter code of Z numbers.

As in [Yang2022, Sec. 6.1], the encoder reads a pose's PCA. Both halves are residual MLPs, which start as a truncated
PCA and take zero to zero. They are written once, for `xp`: torch to train, and numpy to play.
"""

from typing import Any

import numpy as np

from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.layers import Weights, sigmoid

_DIFFERENCE_STEP = 0.01  # standard deviations


def initial_latent_weights(random: np.random.Generator, deviations: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """Return the weights for a code of `size` numbers. `deviations` (P,) are the sizes of the principal motions."""
    width = parameters.LATENT_WIDTH
    count = len(deviations)
    # A component that is fainter than the code's last one is mostly noise, so the encoder reads it faintly.
    weights = {"fixed gains": np.minimum(deviations / deviations[size - 1], 1)}
    for half, inputs, outputs in ("encoder", count, size), ("decoder", size, count):
        weights |= {
            f"{half} first": random.normal(0, size**-0.5, (inputs, width)),
            f"{half} bias": random.normal(0, 1, width),
            f"{half} second": random.normal(0, width**-0.5, (width, width)),
            f"{half} last": np.zeros((width, outputs)),
        }
    return weights


def encode_latent(weights: Weights, components: Any, xp: Any) -> Any:
    """Return the codes (..., Z) for principal components (..., P). With no weights, these are the codes."""
    if not weights:
        return components
    change = _mlp(weights, "encoder", components * weights["fixed gains"], xp)
    return components[..., : change.shape[-1]] + change


def decode_latent(weights: Weights, codes: Any, xp: Any) -> Any:
    """Return the principal components (..., P) for codes (..., Z)."""
    if not weights:
        return codes
    change = _mlp(weights, "decoder", codes, xp)
    size = codes.shape[-1]
    return xp.concatenate([codes + change[..., :size], change[..., size:]], axis=-1)


def latent_jacobian(weights: Weights, code: np.ndarray) -> np.ndarray:
    """Return the derivatives (Z, P) of `decode_latent` at a code (Z,), by central differences."""
    steps = _DIFFERENCE_STEP * np.eye(len(code))
    return (decode_latent(weights, code + steps, np) - decode_latent(weights, code - steps, np)) / (
        2 * _DIFFERENCE_STEP
    )


def _mlp(weights: Weights, half: str, inputs: Any, xp: Any) -> Any:
    bias = weights[f"{half} bias"]
    hidden = _silu(inputs @ weights[f"{half} first"] + bias, xp) - _silu(bias, xp)
    hidden = hidden + _silu(hidden @ weights[f"{half} second"], xp)
    return hidden @ weights[f"{half} last"] * parameters.LATENT_WIDTH**-0.5


def _silu(x: Any, xp: Any) -> Any:
    return x * sigmoid(x, xp)
