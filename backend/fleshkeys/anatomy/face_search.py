"""Find a face of any style by its openings, in a mesh of many pieces with any size and orientation.

Two holes in one piece, or two round pieces, that mirror each other are a hypothesis for the eyes. So are the eye bones.
A hypothesis gives a skin, a scale and a frame. It is accepted if `rims` then finds both eyes, and a mouth under them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.parts import group_indices
from fleshkeys.anatomy.rims import RIM_COLUMNS, Rims, RimTracer
from fleshkeys.geometry.mesh import (
    area_normals,
    boundary_edges,
    component_labels,
    row_norms,
    triangle_centroids,
    unit_vectors,
)
from fleshkeys.runtime.lazy_scipy import cKDTree

_USUAL_UP_AXES = np.array([(0.0, 0.0, 1.0), (0.0, 1.0, 0.0)])  # Blender's and glTF's


@dataclass(frozen=True, eq=False)
class FoundFace:
    is_skin: np.ndarray  # (T,)
    landmarks: dict[str, np.ndarray]  # mouth, left_eye and right_eye
    forward: np.ndarray | None  # (3,) if it is known


@dataclass(frozen=True, eq=False)
class _Blob:
    """A boundary loop or a whole component."""

    points: np.ndarray  # (N, 3)
    centre: np.ndarray  # (3,)
    radius: float  # the RMS distance of its points from the centre
    hole_in: int | None  # the component, for a loop


@dataclass(frozen=True, eq=False)
class _EyePair:
    centres: np.ndarray  # (2, 3)
    radius: float
    hole_in: int | None


class FaceSearch:
    """For a welded mesh, whose triangles (T, 3) are wound consistently within each `component` (T,)."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, component: np.ndarray) -> None:
        self._vertices = vertices
        self._triangles = triangles
        self._component = component
        self._centroids = triangle_centroids(vertices, triangles)
        self._normals = area_normals(vertices, triangles)
        self._areas = row_norms(self._normals)
        self._groups = group_indices(component, np.ones(len(triangles), bool))

    def find(self, eye_bones: np.ndarray | None = None) -> FoundFace | None:
        """Return the face, or None if the mesh has no open eyes and mouth. `eye_bones` (2, 3) are tried first."""
        pairs = self._mirrored_pairs()[: params.MAX_EYE_HYPOTHESES]
        if eye_bones is not None:
            pairs.insert(0, _EyePair(eye_bones, params.USUAL_EYE_RADIUS * float(np.ptp(eye_bones, axis=0).max()), None))
        for pair in pairs:
            for skin in self._skins_around(pair):
                face = self._test(pair, self._component == skin)
                if face:
                    return face
        return None

    def _blobs(self) -> Iterator[_Blob]:
        """Yield each hole, and each component, that is round enough for an eye."""
        largest = sorted(self._groups, key=lambda group: -self._areas[group].sum())[: params.MAX_SEARCHED_PIECES]
        for rank, group in enumerate(largest):
            triangles = self._triangles[group]
            shapes: list[tuple[np.ndarray, int | None, float]] = [
                (np.unique(triangles), None, params.EYE_PIECE_MIN_ROUNDNESS)
            ]
            if rank < params.MAX_SKIN_CANDIDATES:
                edges = boundary_edges(triangles)
                loop = component_labels(edges, len(self._vertices))[edges[:, 0]]
                for members in group_indices(loop, np.ones(len(loop), bool)):
                    shapes.append((edges[members, 0], int(self._component[group[0]]), params.EYE_HOLE_MIN_ROUNDNESS))
            for indices, hole_in, min_roundness in shapes:
                points = self._vertices[indices]
                if len(points) < params.MIN_EYE_VERTICES:
                    continue
                centre = points.mean(axis=0)
                spreads = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(points.T))))
                if spreads[1] > min_roundness * spreads[2]:
                    yield _Blob(points, centre, float(np.linalg.norm(spreads)), hole_in)

    def _mirrored_pairs(self) -> list[_EyePair]:
        """Return the pairs of blobs that mirror each other: holes first, then close matches, and larger ones first."""
        blobs = list(self._blobs())
        if not blobs:
            return []
        centres = np.array([blob.centre for blob in blobs])
        radii = np.array([blob.radius for blob in blobs])
        owners = np.array([-1 if blob.hole_in is None else blob.hole_in for blob in blobs])
        spacing = row_norms(centres[:, None] - centres) / radii
        least, most = params.EYE_SPACING_RADII
        is_alike = (owners[:, None] == owners) & (np.abs(np.log(radii[:, None] / radii)) < params.EYE_SIZE_TOLERANCE)
        pairs = []
        for a, b in np.argwhere(np.triu(is_alike & (spacing > least) & (spacing < most))):
            error = _mirror_error(blobs[a], blobs[b]) / params.EYE_MIRROR_TOLERANCE
            if error < 1:  # a tongue can pass for the mirror image of an eyeball, but only just
                rank = blobs[a].hole_in is None, error > 0.5, -radii[a]
                pairs.append((rank, _EyePair(centres[[a, b]], radii[a], blobs[a].hole_in)))
        return [pair for _, pair in sorted(pairs, key=lambda ranked: ranked[0])]

    def _skins_around(self, pair: _EyePair) -> list[int]:
        """Return the components that have most area around both eyes."""
        if pair.hole_in is not None:
            return [pair.hole_in]
        distance = float(np.linalg.norm(pair.centres[0] - pair.centres[1]))
        reach = max(params.SKIN_REACH_RADII * pair.radius, distance / 2)
        near = [row_norms(self._centroids - centre) < reach for centre in pair.centres]
        areas = np.minimum(*(np.bincount(self._component, self._areas * mask) for mask in near))
        best = np.argsort(-areas)[: params.SKINS_PER_HYPOTHESIS]
        return best[areas[best] > params.SKIN_MIN_AREA * reach**2].tolist()

    def _test(self, pair: _EyePair, is_skin: np.ndarray) -> FoundFace | None:
        distance = float(np.linalg.norm(pair.centres[0] - pair.centres[1]))
        forward = self._forward(pair, is_skin, distance)
        if forward is None:
            return None
        left = (pair.centres[0] - pair.centres[1]) / distance
        axes = np.array([left, -forward, np.cross(forward, left)])
        tracer = RimTracer(self._vertices, self._triangles[is_skin], distance)
        eyes: list[Rims] = []
        for centre in pair.centres:
            is_near = row_norms(self._centroids - centre) < distance
            pieces = [
                self._triangles[group] for group in self._groups if is_near[group].all() and not is_skin[group[0]]
            ]
            rims = tracer.eye(centre, axes, pieces)
            if rims is None:
                return None
            eyes.append(rims)
        centres = np.array([_centre(rims, self._vertices) for rims in eyes])

        # Which eye is the left depends on the side of them that the mouth is on.
        best = None
        for sign in sorted((1, -1), key=lambda sign: -(sign * _USUAL_UP_AXES @ axes[2]).max()):
            mouth = tracer.mouth(centres.mean(axis=0), axes * [[sign], [1], [sign]])
            if mouth and (best is None or mouth[1] > params.UPSIDE_DOWN_ODDS * best[1]):
                best = (*mouth, sign)
            if best and params.UPSIDE_DOWN_ODDS * best[1] >= 1:
                break
        if best is None:
            return None
        mouth_rims, _, sign = best
        middle = mouth_rims.midline(self._vertices)[RIM_COLUMNS // 2 - 1 : RIM_COLUMNS // 2 + 1].mean(axis=0)
        left_eye, right_eye = centres[::sign]
        return FoundFace(is_skin, {"mouth": middle, "left_eye": left_eye, "right_eye": right_eye}, forward)

    def _forward(self, pair: _EyePair, is_skin: np.ndarray, distance: float) -> np.ndarray | None:
        """Return the mean outward normal (3,) of the skin around the eyes, or None if they face apart, as ears do."""
        middle = pair.centres.mean(axis=0)
        left = (pair.centres[0] - middle) / (distance / 2)
        normals = []
        for centre in pair.centres:
            near = is_skin & (row_norms(self._centroids - centre) < params.FORWARD_RADIUS * distance)
            normals.append(unit_vectors(self._normals[near].sum(axis=0)))
        forward = np.mean(normals, axis=0)
        forward -= (forward @ left) * left
        if np.linalg.norm(forward) < np.cos(np.radians(params.MAX_EYE_YAW_DEGREES)):
            return None
        head = is_skin & (row_norms(self._centroids - middle) < params.HEAD_RADIUS * distance)
        is_outward = self._normals[head] * (
            self._centroids[head] - np.average(self._centroids[head], 0, self._areas[head])
        )
        forward = unit_vectors(forward) * np.sign(is_outward.sum())

        # A head that was modelled along the axes looks exactly along one.
        axis = np.eye(3)[np.abs(forward).argmax()] * np.sign(forward[np.abs(forward).argmax()])
        is_aligned = np.abs(left).max() > np.cos(np.radians(params.ALIGNED_DEGREES))
        if is_aligned and axis @ forward > np.cos(np.radians(params.SNAP_FORWARD_DEGREES)):
            return unit_vectors(axis - (axis @ left) * left)
        return forward


def _centre(rims: Rims, vertices: np.ndarray) -> np.ndarray:
    """Return the centroid (3,) of an opening."""
    return np.average(rims.midline(vertices), axis=0, weights=np.abs(rims.gaps(vertices)) + 1e-12)


def _mirror_error(one: _Blob, other: _Blob) -> float:
    """Return the mean distance, in radii, from one blob's mirror image to the other."""
    normal = unit_vectors(one.centre - other.centre)
    points = one.points[:: 1 + len(one.points) // params.MIRROR_TEST_POINTS] - one.centre
    mirrored = other.centre + points - 2 * np.outer(points @ normal, normal)
    return float(cKDTree(other.points).query(mirrored)[0].mean() / one.radius)
