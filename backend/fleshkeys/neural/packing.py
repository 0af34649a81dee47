"""Shapes inside a model: half floats of a millimetre, for the vertices that move."""

from collections.abc import Mapping

import numpy as np

from fleshkeys.rig.topology import lengths

NOTHING_MM = 0.02


def packed(deltas: np.ndarray, millimetre: float) -> dict[str, np.ndarray]:
    """For shapes (K, V, 3) in units of which `millimetre` is one."""
    deltas = deltas / millimetre
    deltas *= lengths(deltas)[..., None] > NOTHING_MM
    moved = np.flatnonzero(deltas.any(axis=(0, 2)))
    return {"vertices": moved, "deltas": deltas[:, moved].astype(np.float16), "millimetre": np.array(millimetre)}


def unpacked(stored: Mapping[str, np.ndarray], vertex_count: int) -> np.ndarray:
    deltas = np.zeros((len(stored["deltas"]), vertex_count, 3), np.float32)
    deltas[:, stored["vertices"]] = stored["deltas"].astype(np.float32) * np.asarray(stored["millimetre"], np.float32)
    return deltas
