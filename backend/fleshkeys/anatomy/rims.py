"""Trace the rims of the eyes and the mouth: the closed contours at which the skin stops being visible from the front.

One method serves a hole, a lined socket, an open muzzle and lips that touch or intersect, at any size and resolution.
Visibility is the share of a cone of rays that escape. Its contours are found by marching triangles, and each point of
one is then placed on its edge by bisection.

Lengths are in eye distances. A frame's axes are the rows (3, 3): to the head's left, backward and up.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.parts import any_in_group, group_indices
from fleshkeys.geometry.contour import contour_loops
from fleshkeys.geometry.mesh import (
    area_normals,
    boundary_edges,
    component_labels,
    index_mask,
    row_norms,
    triangle_centroids,
    unique_edges,
    unit_vectors,
    vertex_areas,
)
from fleshkeys.geometry.ray_caster import RayCaster, cone_directions

RIM_COLUMNS = 48  # pairs of points along a rim, from corner to corner: C in the shapes below
# From 0 to 1. They crowd toward the corners, where the rim of a round eye is steep.
COLUMN_POSITIONS = (1 - np.cos(np.linspace(0, np.pi, RIM_COLUMNS))) / 2

_DENSE_POINTS = 200
_ON_RIM_WEIGHT = 0.5
_BISECTIONS = 6
_RAY_OFFSET = 2e-4


def _resampling(chain: np.ndarray, position: np.ndarray, columns: np.ndarray) -> sparse.csr_matrix:
    """Return the linear interpolation (C, N) at `columns`, of the points `chain` with these positions (N,)."""
    rising = np.maximum.accumulate(position[chain])
    place = np.interp(columns, rising, np.arange(len(chain)))
    before = np.minimum(place.astype(int), len(chain) - 2)
    weights = np.c_[before + 1 - place, place - before].ravel()
    indices = np.c_[chain[before], chain[before + 1]].ravel()
    return sparse.csr_matrix((weights, (np.arange(len(columns)).repeat(2), indices)), (len(columns), len(position)))


_COLUMNS = np.arange(RIM_COLUMNS)
DENSE_COLUMNS = _resampling(_COLUMNS, _COLUMNS, np.linspace(0, RIM_COLUMNS - 1, _DENSE_POINTS))  # (N, C)
_EVEN_COLUMNS = _resampling(_COLUMNS, COLUMN_POSITIONS, np.linspace(0, 1, RIM_COLUMNS))


@dataclass(frozen=True, eq=False)
class Rims:
    """The upper and the lower edge of an opening, in pairs from its right corner to its left, as weights (C, V)."""

    upper: sparse.csr_matrix
    lower: sparse.csr_matrix
    axes: np.ndarray  # (3, 3) the opening's own frame
    inner: np.ndarray  # (V,) mask of the hidden skin that lies behind it

    @cached_property
    def on_rims(self) -> np.ndarray:
        """The mask (V,) of the vertices that lie on a rim, as those on the border of a hole do."""
        return sparse.vstack([self.upper, self.lower]).max(axis=0).toarray()[0] > _ON_RIM_WEIGHT

    def dense(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Return the upper and the lower rim with several points (N, V) for each column."""
        return DENSE_COLUMNS @ self.upper, DENSE_COLUMNS @ self.lower

    def evenly_spaced(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Return the upper and the lower rim (C, V), with columns of equal width."""
        return _EVEN_COLUMNS @ self.upper, _EVEN_COLUMNS @ self.lower

    def dense_points(self, vertices: np.ndarray) -> np.ndarray:
        """Return points (N, 3) all the way round the opening."""
        return np.concatenate([rim @ vertices for rim in self.dense()])

    def midline(self, vertices: np.ndarray) -> np.ndarray:
        """Return the points (C, 3) halfway between the rims."""
        return (self.upper @ vertices + self.lower @ vertices) / 2

    def gaps(self, vertices: np.ndarray) -> np.ndarray:
        """Return the heights (C,) of the upper rim above the lower. This is linear, so it also takes a delta."""
        return (self.upper @ vertices - self.lower @ vertices) @ self.axes[2]

    def width(self, vertices: np.ndarray) -> float:
        return float(np.ptp(self.midline(vertices) @ self.axes[0]))


@dataclass(frozen=True, eq=False)
class Openings:
    """Each is None if the skin is fused there."""

    mouth: Rims | None
    eyes: tuple[Rims | None, Rims | None]  # left, right


def find_openings(vertices: np.ndarray, skin: np.ndarray, loose: np.ndarray, eyes: np.ndarray) -> Openings:
    """Trace a head in head space, given its eye landmarks (2, 3) and the `loose` triangles that may be eyeballs."""
    eye_distance = float(np.linalg.norm(eyes[0] - eyes[1]))
    tracer = RimTracer(vertices, skin, eye_distance)
    piece = component_labels(unique_edges(loose), len(vertices))[loose[:, 0]]
    is_far = row_norms(triangle_centroids(vertices, loose)[:, None] - eyes).min(axis=1) > eye_distance
    pieces = [loose[group] for group in group_indices(piece, ~any_in_group(piece, is_far))] if len(loose) else []
    left, right = (tracer.eye(centre, np.eye(3), pieces) for centre in eyes)
    mouth = tracer.mouth(eyes.mean(axis=0), np.eye(3))
    return Openings(mouth[0] if mouth else None, (left, right))


@dataclass(frozen=True, eq=False)
class _Loop:
    edges: np.ndarray  # (N, 2) outer vertex, inner vertex
    shares: np.ndarray  # (N,) of the way from the outer to the inner
    points: np.ndarray  # (N, 3)
    inner: np.ndarray  # (V,)


class RimTracer:
    """For a skin (S, 3) among the vertices (V, 3) of a head whose eyes are `eye_distance` apart."""

    def __init__(self, vertices: np.ndarray, skin: np.ndarray, eye_distance: float) -> None:
        self._vertices = vertices
        self._skin = skin
        self._unit = eye_distance
        self._on_skin = index_mask(skin, len(vertices))

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        return index_mask(boundary_edges(self._skin), len(self._vertices))

    @cached_property
    def _area(self) -> np.ndarray:
        return vertex_areas(self._vertices, self._skin)

    @cached_property
    def _skin_rays(self) -> RayCaster:
        return RayCaster(self._vertices, self._skin)

    def eye(
        self, centre: np.ndarray, axes: np.ndarray, pieces: list[np.ndarray], may_be_shut: bool = False
    ) -> Rims | None:
        """Return the rims of the eye near `centre` (3,), or None if the skin has no opening there.

        `pieces` are the triangles of the loose pieces around it. Those that are eyeballs hide their socket. With
        `may_be_shut`, lids that touch count too, and so does a deep crease.
        """
        axes = self._eye_axes(centre, axes)
        local = (self._vertices - centre) @ axes.T / self._unit
        region = self._on_skin & (np.abs(local) < params.EYE_REGION).all(axis=1)
        lids = self._skin[region[self._skin].any(axis=1)]
        if not len(lids):
            return None
        eyeballs = [piece for piece in pieces if self._is_eyeball(local, piece, axes)]
        rays = RayCaster(self._vertices, np.concatenate([lids, *eyeballs]))
        directions = cone_directions(axes, params.EYE_CONE_DEGREES, params.RIM_RAY_COUNT)
        candidates = []
        level = params.EYE_RIM_VISIBILITY if eyeballs else params.EMPTY_SOCKET_VISIBILITY
        for loop in next(self._loops(region, rays, directions, (level,))):
            x, _, z = axes @ (loop.points - centre).T / self._unit
            margin = params.EYE_CENTRE_MARGIN
            if x.min() < 0 < x.max() and z.min() - margin < 0 < z.max() + margin and np.ptp(x) > params.MIN_EYE_WIDTH:
                area = abs(x @ np.roll(z, 1) - z @ np.roll(x, 1)) / 2
                is_open = area > params.MIN_EYE_FULLNESS * np.ptp(x) ** 2
                if is_open or may_be_shut:
                    candidates.append(((is_open, area if is_open else np.ptp(x)), loop))
        if not candidates:
            return None
        return self._split(max(candidates, key=lambda candidate: candidate[0])[1], axes, np.inf)

    def mouth(self, between_eyes: np.ndarray, axes: np.ndarray) -> tuple[Rims, float] | None:
        """Return the likeliest mouth under the eyes and its likelihood from 0 to 1, or None if no skin opens there."""
        local = (self._vertices - between_eyes) @ axes.T / self._unit
        low, high = params.MOUTH_REGION
        region = self._on_skin & ((local > low) & (local < high)).all(axis=1)
        directions = cone_directions(axes, params.MOUTH_CONE_DEGREES, params.RIM_RAY_COUNT)
        best = None
        best_width = best_likelihood = 0.0
        # The lowest level follows shut lips most closely. A mouth that is modelled open needs a higher one.
        for loops in self._loops(region, self._skin_rays, directions, params.MOUTH_RIM_VISIBILITIES):
            likelihoods = [self._mouth_likelihood(loop, between_eyes, axes) for loop in loops]
            if max(likelihoods, default=0) < max(params.MIN_MOUTH_LIKELIHOOD, best_likelihood / 2):
                continue
            loop = loops[np.argmax(likelihoods)]
            width = float(np.ptp(loop.points @ axes[0]))
            if width > params.OPEN_MOUTH_WIDTH_RATIO * best_width:
                best, best_width, best_likelihood = loop, width, max(likelihoods)
        return (self._split(best, axes, best_width / 2), best_likelihood) if best else None

    def _mouth_likelihood(self, loop: _Loop, between_eyes: np.ndarray, axes: np.ndarray) -> float:
        x, y, z = axes @ (loop.points - between_eyes).T / self._unit
        width = np.ptp(x)
        is_central = abs(x.min() + x.max()) < params.MAX_MOUTH_ASYMMETRY * width
        if width < params.MIN_MOUTH_WIDTH or not is_central or y.min() > params.MAX_MOUTH_SETBACK:
            return 0.0
        # A crease hides little skin. A mouth hides a cavity, or is a hole.
        cavity = self._area[loop.inner].sum() / (params.MOUTH_CAVITY_AREA * (width * self._unit) ** 2)
        if self._on_boundary[loop.inner].any():
            cavity = 1.0
        drop = np.log(-z.mean() / params.USUAL_MOUTH_DROP) / params.MOUTH_DROP_LOG_STD
        return float(min(cavity, 1.0) * np.exp(-0.5 * drop**2))

    def _eye_axes(self, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Turn the head's frame about its vertical, until it looks squarely at the skin around an eye."""
        near = (
            row_norms(triangle_centroids(self._vertices, self._skin) - centre) < params.EYE_NORMAL_RADIUS * self._unit
        )
        left, backward, _ = axes @ area_normals(self._vertices, self._skin[near]).sum(axis=0)
        limit = np.radians(params.MAX_EYE_YAW_DEGREES)
        yaw = np.clip(np.arctan(left / backward) if backward else 0.0, -limit, limit)
        turned = unit_vectors(np.sin(yaw) * axes[0] + np.cos(yaw) * axes[1])
        return np.array([np.cross(turned, axes[2]), turned, axes[2]])

    def _is_eyeball(self, local: np.ndarray, piece: np.ndarray, axes: np.ndarray) -> bool:
        """Whether a piece is round, lies across the eye's centre, and is partly behind the skin, as no lens is."""
        points = local[np.unique(piece)]
        low = points.min(axis=0)
        high = points.max(axis=0)
        width, _, height = high - low
        if max(low[0], low[2], -high[0], -high[2]) > 0 or max(width, height) > params.MAX_EYEBALL_SIZE:
            return False
        centroids = triangle_centroids(self._vertices, piece)
        is_covered = np.isfinite(self._skin_rays.cast(centroids, -axes[1]).distance)
        return bool(height > params.EYEBALL_MIN_ASPECT * width and is_covered.mean() > params.EYEBALL_MIN_COVERED)

    def _loops(
        self, region: np.ndarray, rays: RayCaster, directions: np.ndarray, levels: tuple[float, ...]
    ) -> Iterator[list[_Loop]]:
        """Yield for each level of visibility the contours that lie wholly in a region (V,) of the skin."""
        vertices = self._vertices
        offset = _RAY_OFFSET * self._unit
        visibility = np.ones(len(vertices))
        visibility[region] = rays.visibility(vertices[region], directions, offset, max(levels))
        triangles = self._skin[region[self._skin].any(axis=1)]
        edges = unique_edges(triangles)
        for level in levels:
            is_inner = self._on_boundary | (visibility < level)
            hollow = component_labels(edges[is_inner[edges].all(axis=1)], len(vertices))
            loops = []
            for crossed in contour_loops(triangles, is_inner):
                if len(crossed) < params.MIN_RIM_EDGES or not region[crossed[:, 0]].all():
                    continue
                outer, inner = vertices[crossed.T]
                shares = np.zeros(len(crossed))
                for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
                    trial = outer + (shares + step)[:, None] * (inner - outer)
                    shares += step * (rays.visibility(trial, directions, offset, level) >= level)
                shares[shares + 0.5**_BISECTIONS >= 1] = 1.0  # the skin is visible right up to its boundary
                points = outer + shares[:, None] * (inner - outer)
                loops.append(_Loop(crossed, shares, points, is_inner & np.isin(hollow, hollow[crossed[:, 1]])))
            yield loops

    def _split(self, loop: _Loop, axes: np.ndarray, pivot_depth: float) -> Rims:
        """Cut a loop at its corners, and pair the two rims by their angle about a vertical axis.

        The axis lies `pivot_depth` behind the loop, so that the sides of a muzzle get their share of the columns.
        """
        x, y, _ = axes @ (loop.points - loop.points.mean(axis=0)).T
        angle = x if np.isinf(pivot_depth) else np.arctan2(x, y.max() + pivot_depth - y)
        count = len(angle)
        order = np.roll(np.arange(count), -angle.argmin())
        corner = int(angle[order].argmax())
        chains = [order[: corner + 1], np.r_[order[0], order[: corner - 1 : -1]]]
        columns = angle.min() + np.ptp(angle) * COLUMN_POSITIONS

        rows = np.arange(count).repeat(2)
        weights = np.c_[1 - loop.shares, loop.shares].ravel()
        to_points = sparse.csr_matrix((weights, (rows, loop.edges.ravel())), (count, len(self._vertices)))
        resamplings = [_resampling(chain, angle, columns) for chain in chains]
        outer_heights = self._vertices[loop.edges[:, 0]] @ axes[2]
        lower, upper = sorted(resamplings, key=lambda resampling: (resampling @ outer_heights).mean())
        return Rims((upper @ to_points).tocsr(), (lower @ to_points).tocsr(), axes, loop.inner)
