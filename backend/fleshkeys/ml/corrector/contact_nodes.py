"""Choose the points of a face at which the shipped network measures gaps and applies forces.

They are coarser samples of the contact solve's own sources: seams, rims, obstacles, and the ties of sticky lips.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from fleshkeys.collision.mesh import CollisionGroup, CollisionMesh
from fleshkeys.collision.parameters import SEAM_REFERENCE_COSINE_START
from fleshkeys.collision.poisson_disk import poisson_disk_subsample
from fleshkeys.collision.proximity import CollisionSamples
from fleshkeys.collision.proxy import sample_collision_points
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors, vertex_normals
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.parameters import IslandParameters
from fleshkeys.sim import parameters as sim_parameters
from fleshkeys.sim.contact.obstacles import ObstacleContact
from fleshkeys.sim.contact.rims import RimContact
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.controls.sticky_lips import StickyLips


class NodeKind(IntEnum):
    SEAM = 0  # finds its opposite in each pose
    RIM = 1  # this and the next have one fixed opposite
    TIE = 2
    OBSTACLE = 3  # meets teeth or an eyeball


@dataclass(frozen=True, eq=False)
class Nodes:
    """n points of a mesh. `+` concatenates, and indexing selects."""

    vertices: np.ndarray  # (n, 5)
    weights: np.ndarray  # (n, 5) which interpolate those
    kinds: np.ndarray  # (n,) NodeKind
    areas: np.ndarray  # (n,) mm²
    directions: np.ndarray  # (n, 3) of the contact force, or zero where that is an obstacle's normal
    clearances: np.ndarray  # (n,) the least gap, mm
    releases: np.ndarray  # (n, 2) the openings of the mouth between which a tie lets go, mm

    @staticmethod
    def from_samples(samples: CollisionSamples, kind: NodeKind) -> "Nodes":
        count = len(samples)
        return Nodes(
            vertices=samples.ends[:, [0, 1, 1, 1, 1]],
            weights=np.tile((0.5, 0.5, 0, 0, 0), (count, 1)),
            kinds=np.full(count, kind),
            areas=samples.area.copy(),
            directions=np.zeros((count, 3)),
            clearances=np.zeros(count),
            releases=np.zeros((count, 2)),
        )

    def __len__(self) -> int:
        return len(self.kinds)

    def __add__(self, other: "Nodes") -> "Nodes":
        return Nodes(*(np.r_[getattr(self, each.name), getattr(other, each.name)] for each in fields(self)))

    def __getitem__(self, rows: np.ndarray) -> "Nodes":
        return Nodes(*(getattr(self, each.name)[rows] for each in fields(self)))

    def samples(self) -> CollisionSamples:
        """Return nodes that were made from samples as those."""
        return CollisionSamples(self.vertices[:, :2], self.areas)

    def matrix(self, vertex_count: int) -> sparse.csr_matrix:
        """Return the matrix (n, V) that interpolates the vertices at the nodes."""
        rows = np.repeat(np.arange(len(self)), self.vertices.shape[1])
        return sparse.csr_matrix((self.weights.ravel(), (rows, self.vertices.ravel())), (len(self), vertex_count))


@dataclass(frozen=True, eq=False)
class Island:
    """The nodes of the mouth, or of both eyes: the seam's upper side, its lower side, and then those for obstacles."""

    nodes: Nodes
    may_pair: np.ndarray  # (upper, lower) mask
    obstacles: Nodes  # points of the teeth or the eyeballs
    obstacle_mesh: CollisionMesh | None
    is_at_eyes: bool


_NO_NODES = Nodes.from_samples(CollisionSamples(np.zeros((0, 2), int), np.zeros(0)), NodeKind.SEAM)


def find_islands(contact: ContactSolver, sticky_lips: StickyLips) -> list[Island]:
    """Return those of the mouth and the eyes, where the face has lips or lids that meet."""
    islands = []
    for options in parameters.MOUTH_ISLAND, parameters.EYE_ISLAND:
        seams = [_seam_nodes(contact, options)]
        seams += [_rim_nodes(contact, source, options) for source in contact.sources if isinstance(source, RimContact)]
        if len(sticky_lips.ties) and not options.is_at_eyes:
            seams.append(_tie_nodes(sticky_lips))
        uppers, lowers, masks = zip(*seams, strict=True)
        may_pair = sparse.block_diag(masks).toarray().astype(bool)
        if may_pair.any():
            wanted = sim_parameters.LID_OBSTACLES if options.is_at_eyes else sim_parameters.LIP_OBSTACLES
            sources = [each for each in contact.sources if isinstance(each, ObstacleContact) and each.options == wanted]
            flesh, obstacles = _obstacle_nodes(contact, sources[0], options) if sources else (_NO_NODES, _NO_NODES)
            nodes = sum((*uppers, *lowers, flesh), _NO_NODES)
            islands.append(Island(nodes, may_pair, obstacles, sources[0].mesh if sources else None, options.is_at_eyes))
    return islands


def _seam_nodes(contact: ContactSolver, options: IslandParameters) -> tuple[Nodes, Nodes, np.ndarray]:
    """Return the skin that faces down, that which faces up, and which of them may meet."""
    surfaces = contact.surfaces
    closed = surfaces.closed_pose
    reference = contact.reference_pose
    triangles = contact.seams.triangles if contact.seams else surfaces.skin[:0]
    triangles = triangles[_is_in_island(surfaces.rest[triangles[:, 0]], options)]
    normals = vertex_normals(closed, surfaces.skin)

    def sample(spacing: float) -> tuple[Nodes, Nodes, np.ndarray]:
        samples = sample_collision_points(closed, triangles, spacing, surfaces.symmetry_distance)
        facing = unit_vectors(samples.interpolate(normals))[:, 2]
        upper = samples[facing < -parameters.NODE_MIN_FACING]
        lower = samples[facing > parameters.NODE_MIN_FACING]
        when_open = upper.interpolate(reference)[:, None] - lower.interpolate(reference)
        when_closed = upper.interpolate(closed)[:, None] - lower.interpolate(closed)
        may_pair = when_open[..., 2] > SEAM_REFERENCE_COSINE_START * row_norms(when_open)
        meets = may_pair & (when_closed[..., 2] < options.max_gap_mm)
        meets &= row_norms(when_closed[..., :2]) < options.max_slide_mm
        opens = meets & (when_open[..., 2] - when_closed[..., 2] > sim_parameters.LIP_MIN_OPENING_MM)
        from_opening = cKDTree(upper[opens.any(axis=1)].interpolate(closed)).query(upper.interpolate(closed))[0]
        meets[from_opening > parameters.CORNER_MM] = False  # a nostril or a crease
        rows = meets.any(axis=1)
        columns = meets.any(axis=0)
        sides = Nodes.from_samples(upper[rows], NodeKind.SEAM), Nodes.from_samples(lower[columns], NodeKind.SEAM)
        sides[0].directions[:, 2] = 1
        sides[1].directions[:, 2] = -1
        return *sides, may_pair[rows][:, columns]

    spacing = _spacing_for(lambda spacing: sum(sample(spacing)[2].shape), options.seam_nodes)
    return sample(spacing)


def _rim_nodes(contact: ContactSolver, rims: RimContact, options: IslandParameters) -> tuple[Nodes, Nodes, np.ndarray]:
    surfaces = contact.surfaces
    vertices = rims.contacts.vertices[:, 0]
    rows = np.flatnonzero(_is_in_island(surfaces.rest[vertices], options))
    features = np.c_[surfaces.closed_pose[vertices], parameters.RIM_NODE_SPACING_MM * 2 * rims.contacts.normals][rows]
    across = surfaces.symmetry_distance[vertices[rows]]
    kept, lengths = _subsample(features, rims.lengths[rows], parameters.RIM_NODE_SPACING_MM, across)
    return _fixed_pairs(rims.contacts[rows[kept]], NodeKind.RIM, sim_parameters.RIM_WIDTH_MM * lengths)


def _tie_nodes(sticky_lips: StickyLips) -> tuple[Nodes, Nodes, np.ndarray]:
    ties = sticky_lips.ties.as_upper_bounds(sticky_lips.rest_gaps)
    first, second, may_pair = _fixed_pairs(ties, NodeKind.TIE, np.full(len(ties), parameters.TIE_AREA_MM2))
    for side in first, second:
        side.releases[:] = sticky_lips.full_opening * np.c_[sticky_lips.release_start, sticky_lips.release_end]
    return first, second, may_pair


def _fixed_pairs(contacts: ContactConstraints, kind: NodeKind, areas: np.ndarray) -> tuple[Nodes, Nodes, np.ndarray]:
    """Return the two ends of each constraint as nodes, which pair only with each other."""

    def end(sign: int) -> Nodes:
        weights = np.maximum(sign * contacts.weights, 0)
        kinds = np.full(len(contacts), kind)
        releases = np.zeros((len(contacts), 2))
        return Nodes(contacts.vertices, weights, kinds, areas, sign * contacts.normals, contacts.lower_bounds, releases)

    return end(1), end(-1), np.eye(len(contacts), dtype=bool)


def _obstacle_nodes(contact: ContactSolver, source: ObstacleContact, options: IslandParameters) -> tuple[Nodes, Nodes]:
    """Return the flesh that is near teeth or eyeballs, and the points of those that can push it outward."""
    surfaces = contact.surfaces
    poses = surfaces.closed_pose, surfaces.rest, contact.reference_pose
    rest = surfaces.rest
    normals = obstacle_normals(contact, rest)

    def near(samples: CollisionSamples, others: CollisionSamples, reach: float) -> np.ndarray:
        distances = [cKDTree(others.interpolate(pose)).query(samples.interpolate(pose))[0] for pose in poses]
        return np.min(distances, axis=0) < reach

    def sample_obstacles(spacing: float) -> CollisionSamples:
        samples = sample_collision_points(rest, source.mesh.triangles, spacing, surfaces.symmetry_distance)
        outward = unit_vectors((samples.interpolate(rest) - sim_parameters.MOUTH_AXIS_MM) * (1, 1, 0))
        samples = samples[row_dots(samples.interpolate(normals), outward) > parameters.OBSTACLE_MIN_OUTWARD_COSINE]
        return samples[near(samples, source.samples, options.obstacle_reach_mm)]

    spacing = _spacing_for(lambda spacing: len(sample_obstacles(spacing)), options.obstacle_points)
    obstacles = sample_obstacles(spacing)
    rows = np.flatnonzero(near(source.samples, obstacles, options.obstacle_reach_mm))
    if not len(rows):
        return _NO_NODES, _NO_NODES
    flesh = source.samples[rows]

    def sample_flesh(spacing: float) -> tuple[np.ndarray, np.ndarray]:
        return _subsample(flesh.interpolate(rest), flesh.area, spacing, flesh.interpolate(surfaces.symmetry_distance))

    kept, areas = sample_flesh(_spacing_for(lambda spacing: len(sample_flesh(spacing)[0]), options.obstacle_nodes))
    nodes = Nodes.from_samples(CollisionSamples(flesh.ends[kept], areas), NodeKind.OBSTACLE)
    nodes.clearances[:] = source.clearance[rows[kept]]
    return nodes, Nodes.from_samples(obstacles, NodeKind.OBSTACLE)


def obstacle_normals(contact: ContactSolver, pose: np.ndarray) -> np.ndarray:
    """Return the unit normals (V, 3) of the teeth and the eyeballs in a pose (V, 3)."""
    surfaces = contact.surfaces
    is_rigid = ~np.isin(surfaces.body, (CollisionGroup.SKIN, CollisionGroup.TONGUE))
    return vertex_normals(pose, surfaces.triangles[is_rigid])


def _is_in_island(points: np.ndarray, options: IslandParameters) -> np.ndarray:
    return (points[:, 2] > sim_parameters.EYE_LEVEL_MM) == options.is_at_eyes


def _spacing_for(count_at: Callable[[float], int], limit: int) -> float:
    """Return about the finest spacing, in mm, that gives at most `limit` points."""
    spacing = parameters.MIN_NODE_SPACING_MM
    while count_at(spacing) > limit:
        spacing *= parameters.NODE_SPACING_GROWTH
    return spacing


def _subsample(
    points: np.ndarray, amounts: np.ndarray, spacing: float, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of a symmetric subset of the points (N, D), and the `amounts` (N,) that each stands for."""
    kept = poisson_disk_subsample(points, spacing, across)
    if not len(kept):
        return kept, amounts
    return kept, np.bincount(cKDTree(points[kept]).query(points)[1], amounts, len(kept))
