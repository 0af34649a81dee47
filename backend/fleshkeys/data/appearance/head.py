"""Lays the texture and the colours on the built-in head. No vertex is split, so a cache of the head still fits."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from fleshkeys.data.appearance import parameters as params
from fleshkeys.data.appearance.texture import UNIT_EXTENT, colour_png, lash_height, roughness_png, skin_uvs, tile_uvs
from fleshkeys.data.builtin import builtin_head, builtin_parts
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import adjacency_matrix, component_labels, index_mask, row_norms, smoothstep
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.lazy_scipy import cKDTree, csgraph

_VERTEX_COUNT = 5_082


@dataclass(frozen=True, eq=False)
class Appearance:
    """A point's colour is that of the texture times the tint."""

    uvs: np.ndarray  # (V, 2), with V up
    tints: np.ndarray  # (V, 3) linear
    materials: np.ndarray  # (T,) indices into `parameters.MATERIALS`
    colour_png: bytes
    roughness_png: bytes


def linear_colour(colour: tuple[int, ...]) -> np.ndarray:
    """Decode sRGB from 0 to 255."""
    encoded = np.array(colour) / 255
    return np.where(encoded < 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)


def appearance_of(rig: Rig) -> Appearance | None:
    """Return the built-in head's appearance if the rig has its triangles."""
    with suppress(FleshKeysError):  # the built-in head is not installed
        if len(rig.vertices) == _VERTEX_COUNT and np.array_equal(rig.triangles, builtin_head().triangles):
            return builtin_appearance()
    return None


@cache
def builtin_appearance() -> Appearance:
    painter = _Painter()
    return Appearance(painter.uvs(), painter.tints(), painter.materials(), colour_png(), roughness_png())


class _Painter:
    """Works in millimetres, with the right half of the head folded onto the left."""

    def __init__(self) -> None:
        head = builtin_head()
        self._count = len(head.vertices)
        self._points = 1000 * np.c_[np.abs(head.vertices[:, 0]), head.vertices[:, 1:]]
        self._triangles = head.triangles
        self._quads = head.triangles.reshape(-1, 6)[:, [0, 1, 2, 5]]
        self._edges = np.unique(np.sort(self._quads[:, [0, 1, 1, 2, 2, 3, 3, 0]].reshape(-1, 2)), axis=0)
        self._parts = {name: index_mask(rows, self._count) for name, rows in builtin_parts().items()}
        self._from_eye = self._points - self._points[self._parts["eyes"]].mean(axis=0)
        self._pieces = component_labels(self._edges, self._count)
        self._is_low = np.bincount(self._pieces, self._from_eye[:, 2])[self._pieces] < 0  # of a piece: below the eyes
        self._lip_loops = self._loops_from_lip_rim()
        self._from_bite = np.zeros(self._count)
        upper, lower = self._parts["upper_teeth"], self._parts["lower_teeth"]
        for row, other in (upper, lower), (lower, upper):
            self._from_bite[row] = cKDTree(self._points[other]).query(self._points[row])[0]
        self._teeth = upper | lower

    def uvs(self) -> np.ndarray:
        x, y, z = self._points.T
        round_head = params.HEAD_RADIUS_MM * np.arctan2(x, params.HEAD_AXIS_Y_MM - y)
        uvs = skin_uvs(np.c_[round_head, z])
        eyes = self._parts["eyes"]
        uvs[eyes] = tile_uvs("eyes", self._from_eye[eyes, ::2], params.EYE_TILE_MM)
        along_arch = params.ARCH_RADIUS_MM * np.arctan2(x, params.ARCH_AXIS_Y_MM - y)
        uvs[self._teeth] = tile_uvs("teeth", np.c_[along_arch, self._from_bite][self._teeth], params.TEETH_TILE_MM)
        for piece in np.unique(self._pieces[self._parts["lashes"]]):
            strip = np.flatnonzero(self._pieces == piece)
            along, outward = self._strip_coordinates(strip)
            uvs[strip] = tile_uvs(
                "lashes",
                np.c_[np.interp(along, (0, 1), params.LASH_SPAN), lash_height(self._is_low[strip], outward)],
                UNIT_EXTENT,
            )
        return uvs

    def tints(self) -> np.ndarray:
        blush = sum(np.exp(-((row_norms(self._points - at) / size) ** 2)) for at, size in params.BLUSH_PATCHES)
        layers = (
            (params.BLUSH, 0.7 * blush),
            (params.LID_MARGIN, smoothstep(row_norms(self._from_eye), *params.LID_MARGIN_MM)),
            (params.LIPS, np.interp(self._lip_loops - params.LIP_LOOPS, (-1, 0, 1), (1, 0.6, 0))),
            (params.MOUTH, self._lip_loops < -params.INNER_LIP_LOOPS),
            (params.TONGUE, self._parts["tongue"]),
        )
        tints = np.ones((self._count, 3))
        for colour, coverage in layers:
            tints += np.asarray(coverage)[:, None] * (linear_colour(colour) / linear_colour(params.SKIN) - tints)
        tints[~(self._parts["skin"] | self._parts["tongue"])] = 1
        return tints

    def materials(self) -> np.ndarray:
        """A quad has the last material whose region holds all its corners."""
        eyes, lashes = self._parts["eyes"], self._parts["lashes"]
        off_axis = np.where(eyes & (self._from_eye[:, 1] < 0), row_norms(self._from_eye[:, ::2]), np.inf)
        regions = {
            "Lips": self._lip_loops <= params.LIP_LOOPS,
            "Mouth": self._lip_loops <= -params.INNER_LIP_LOOPS,
            "Tongue": self._parts["tongue"],
            "Gums": self._teeth,
            "Teeth": self._teeth & (self._from_bite < 1.2 * params.CROWN_HEIGHT_MM),
            "Sclera": eyes,
            "Iris": off_axis < params.IRIS_RADIUS_MM,
            "Pupil": off_axis < params.PUPIL_FACES_MM,
            "Upper Lashes": lashes & ~self._is_low,
            "Lower Lashes": lashes & self._is_low,
        }
        materials = np.zeros(len(self._quads), np.int32)
        for name, region in regions.items():
            materials[region[self._quads].all(axis=1)] = list(params.MATERIALS).index(name)
        return materials.repeat(2)

    def _steps_from(self, vertices: list[int]) -> np.ndarray:
        """Return how many edges (V,) each vertex lies from the nearest of these."""
        graph = adjacency_matrix(self._edges, self._count)
        return csgraph.dijkstra(graph, indices=vertices, min_only=True)

    def _loops_from_lip_rim(self) -> np.ndarray:
        """Return each vertex's edge loop (V,): 0 where the lips meet, below that inside, and infinite off the skin."""
        rim = list(params.LIP_RIM_EDGE)
        while rim[-1] != rim[0]:
            beside = self._quads[np.isin(self._quads, rim[-2:]).sum(axis=1) == 2]
            (ahead,) = np.setdiff1d(self._edges[(self._edges == rim[-1]).any(axis=1)], beside)
            rim.append(int(ahead))
        sides = component_labels(self._edges[~np.isin(self._edges, rim).any(axis=1)], self._count)
        is_inside = self._parts["skin"] & (sides != np.bincount(sides).argmax())
        return np.where(is_inside, -1, 1) * self._steps_from(rim)

    def _strip_coordinates(self, strip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, from 0 to 1, how far each vertex of a grid of lashes lies from the nose, and from the roots."""
        corners = strip[np.bincount(self._quads.ravel())[strip] == 1]
        at_nose = corners[np.argsort(self._points[corners, 0])[:2]]
        root, tip = at_nose[np.argsort(row_norms(self._from_eye[at_nose]))]
        from_root, from_tip = (self._steps_from([corner])[strip] for corner in (root, tip))
        outward = (from_root - from_tip - (from_root - from_tip).min()) / 2
        along = from_root - outward
        return along / along.max(), outward / outward.max()
