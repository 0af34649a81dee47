"""Those whom the generalised face is trained on, each in the canonical head's own vertices."""

from dataclasses import dataclass

import numpy as np

from fleshkeys.neural.faces.canon import Canon, adapted
from fleshkeys.retarget.pairing import pair_heads
from fleshkeys.retarget.registration import pulled_back
from fleshkeys.rig.names import match_names
from fleshkeys.rig.people import random_identity
from fleshkeys.rig.placement import Placement, fit_placement
from fleshkeys.rig.rig import Rig


@dataclass(frozen=True, eq=False)
class Person:
    offsets: np.ndarray  # (V, 3) from the canonical head, once laid on it at its size
    known: np.ndarray  # (K,) which of the ARKit shapes they have
    shapes: np.ndarray | None = None  # (K, V, 3)
    local_maps: np.ndarray | None = None  # (V, 3, 3), if their shapes are the built-in head's

    def motion(
        self, weights: np.ndarray, built_in: np.ndarray, vertices: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Of some vertices, whose motion in the built-in head is `built_in`."""
        if self.shapes is not None:
            return np.tensordot(weights, self.shapes[:, vertices], 1)
        assert self.local_maps is not None
        return adapted(built_in, self.local_maps[vertices].astype(np.float32))


def made_up(canon: Canon, number: int) -> Person:
    head, random = canon.head, np.random.default_rng(number)
    vertices = head.vertices + random.uniform(0.5, 1) * head.features.to_head.turn(random_identity(random)[head.kept])
    offsets = (_laid(canon, vertices)(vertices) - head.vertices).astype(np.float32)
    return Person(offsets, np.ones(len(head.deltas), bool), None, canon.local_maps(offsets).astype(np.float16))


def scanned(canon: Canon, scan: Rig) -> Person:
    """A neutral of any topology. Its shapes count if they have ARKit's names."""
    pairing = pair_heads(canon.rig, scan)
    pairing.require_good_fit()
    laid, channels = _laid(canon, pairing.fit.fitted), match_names(scan.shape_names, canon.rig.shape_names).channels
    known = np.array([channel is not None for channel in channels])
    shapes = np.zeros((len(known) * bool(known.any()), *canon.head.vertices.shape), np.float32)
    if known.any():
        under = pulled_back(pairing.source, pairing.target, pairing.fit)
        shapes[known] = [
            laid.turn(under @ pairing.target.deltas[channel]) for channel in channels if channel is not None
        ]
    return Person((laid(pairing.fit.fitted) - canon.head.vertices).astype(np.float32), known, shapes)


def _laid(canon: Canon, vertices: np.ndarray) -> Placement:
    return fit_placement(vertices[canon.face], canon.head.vertices[canon.face], np.ones(len(canon.face)), scaled=True)
