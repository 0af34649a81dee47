"""Settings that vary over the face."""

from collections.abc import Mapping

import numpy as np

from fleshkeys.portable.errors import FleshKeysError
from fleshkeys.portable.settings import CONTROLS, Settings
from fleshkeys.rig.rig import numbers


def painted(settings: Settings, paint: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """The value (V,) of each paintable setting at each vertex, given weights (V,) in 0..1 for some of them."""
    unpainted = {name: control.unpainted for name, control in CONTROLS.items() if control.unpainted is not None}
    if unknown := set(paint) - set(unpainted):
        raise FleshKeysError(f"The setting {min(unknown)!r} cannot be painted. Choose from: {', '.join(unpainted)}.")
    values = {}
    for name, base in unpainted.items():
        weights = numbers(paint.get(name, np.ones(count)), np.float64, f"The weights for {name}")
        if weights.shape != (count,) or not np.isfinite(weights).all():
            raise FleshKeysError(f"The weights for {name} do not fit. Give one number for each of {count} vertices.")
        values[name] = base + np.clip(weights, 0, 1) * (getattr(settings, name) - base)
    return values
