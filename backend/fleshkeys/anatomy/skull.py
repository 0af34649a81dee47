"""Place the cranium and the mandible under the skin, as signed distance fields (SDFs).

Bone begins where the published depth of soft tissue [Hona2024] ends. It keeps clear of all skin, the lining of the
mouth and the eye sockets included, so it cannot intersect it. Constructive solid geometry (CSG) with mean proportions
then removes the nose, the orbits, the gap between the jaws and the neck. SoftDECA instead regresses the depths on one
template [Wagner2025, Ch. 3].

All fields are positive inside, so the minimum of two is their intersection and the maximum their union.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.anatomy import parameters as params
from fleshkeys.anatomy.head import Head
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import area_normals, row_norms, unit_vectors, vertex_normals, voxel_labels
from fleshkeys.geometry.sampling import sample_surface
from fleshkeys.geometry.sdf import SdfGrid
from fleshkeys.geometry.transform import Transform
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.runtime.assets import asset_path
from fleshkeys.runtime.lazy_scipy import cKDTree, ndimage
from fleshkeys.runtime.threads import run_concurrently

BONES = ("cranium", "mandible")

# An array (..., 3), or its x, y and z apart. Those of a grid broadcast, which saves most of the arithmetic.
Points = np.ndarray | tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Skull:
    """SDFs (X, Y, Z) on one grid in head space, in millimetres, positive inside."""

    grid: SdfGrid
    cranium: np.ndarray
    mandible: np.ndarray
    under_skin: np.ndarray  # of the outer skin: the depth under it

    @property
    def both_bones(self) -> np.ndarray:
        """The SDF of the union of the cranium and the mandible."""
        return np.maximum(self.cranium, self.mandible)


def ellipsoid_sdf(points: Points, centre: ArrayLike, radii: ArrayLike) -> np.ndarray:
    """Return the approximate signed distance (...,) of points (..., 3) to an axis-aligned ellipsoid."""
    radii = np.asarray(radii, np.float32)
    coordinates = np.moveaxis(points, -1, 0) if isinstance(points, np.ndarray) else points
    axes = zip(coordinates, np.asarray(centre, np.float32), radii, strict=True)
    x, y, z = ((coordinate - middle) / radius for coordinate, middle, radius in axes)
    return (1 - np.sqrt(x * x + y * y + z * z)) * radii.min()


def nose_sdf(points: Points) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside the part of the nose that is cartilage."""
    return ellipsoid_sdf(points, *params.NOSE_ELLIPSOID_MM)


def ears_sdf(points: np.ndarray) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside the space where either ear may stand, above its lobe."""
    mirrored_to_left = np.concatenate([np.abs(points[..., :1]), points[..., 1:]], axis=-1)
    return ellipsoid_sdf(mirrored_to_left, *params.EAR_ELLIPSOID_MM)


def lips_sdf(points: np.ndarray) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside the lips and the ring of muscle around them."""
    return ellipsoid_sdf(points, *params.LIPS_ELLIPSOID_MM)


def orbits_sdf(head: Head, points: Points, radius: float) -> np.ndarray:
    """Return the depth (...,) of points (..., 3) inside either eye socket, taken as a sphere of this radius in mm."""
    left, right = (ellipsoid_sdf(points, centre, (radius, radius, radius)) for centre in head.eye_centres)
    return np.maximum(left, right)


def place_skull(head: Head, supplied: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Skull:
    """Fit the bones to a head.

    `supplied` may map either of BONES to the user's own vertices and triangles, in the rig's space, to use instead.
    """
    unknown = set(supplied) - set(BONES)
    if unknown:
        raise FleshKeysError(f"There is no bone named {min(unknown)!r}. Supply a cranium, a mandible or both.")
    grid, under_skin, tissue_depth, clear_of_skin = _skin_fields(head)
    core = np.minimum(under_skin - tissue_depth, clear_of_skin)
    bones = {"cranium": _carve_cranium(head, grid, core), "mandible": _carve_mandible(head, grid, core)}
    for name, (vertices, triangles) in supplied.items():
        bones[name] = np.minimum(_supplied_bone_sdf(head, grid, name, vertices, triangles), clear_of_skin)
        if not (bones[name] > 0).any():
            raise FleshKeysError(f"The supplied {name} is not inside the head. Move it there, under the skin.")
    mandible = bones["mandible"]
    cranium = np.minimum(bones["cranium"], -mandible - params.SKULL_VOXEL_MM)  # a gap of one voxel between the two
    return Skull(grid, _remove_islands(cranium), _remove_islands(mandible), under_skin)


def transform_skull(skull: Skull, head: Head, cranium: Transform, mandible: Transform) -> Skull:
    """Return the bones under an affine transform each, resampled and clipped to lie inside the skin of `head`."""
    grid, under_skin, _, clear_of_skin = _skin_fields(head)

    def transformed(bone: np.ndarray, transform: Transform) -> np.ndarray:
        return np.minimum(skull.grid.sample(bone, transform.inverse()(grid.points)), clear_of_skin)

    return Skull(grid, transformed(skull.cranium, cranium), transformed(skull.mandible, mandible), under_skin)


def _skin_fields(head: Head) -> tuple[SdfGrid, np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid around the head, and three fields (X, Y, Z) on it in mm.

    They are the SDF of the outer skin, the depth of soft tissue at the nearest outer skin, and the SDF of the space
    that is far enough inside all skin to hold bone.
    """
    voxel = params.SKULL_VOXEL_MM
    outer_vertices = head.vertices[head.outer]
    above_neck = outer_vertices[:, 2] > head.chin - params.SKULL_GRID_BELOW_CHIN_MM
    grid = SdfGrid.around(outer_vertices[above_neck], voxel, margin=2 * voxel)

    samples = sample_surface(head.vertices, head.skin, params.SKULL_SAMPLE_SPACING_MM)[0]
    one_per_half_voxel = np.unique(voxel_labels(samples @ head.vertices, voxel / 2), return_index=True)[1]
    samples = samples[one_per_half_voxel]
    points = samples @ head.vertices
    normals = unit_vectors(samples @ head.normals)
    is_outer = samples @ head.outer > 0.5
    outer_points = points[is_outer]
    (under_outer_skin, nearest), (under_any_skin, _) = run_concurrently(
        lambda: grid.signed_distance(outer_points, normals[is_outer]), lambda: grid.signed_distance(points, normals)
    )
    clear_of_skin = np.minimum(under_outer_skin, under_any_skin) - params.BONE_CLEARANCE_MM

    sample_voxel = voxel_labels(outer_points, voxel)
    one_per_voxel = np.unique(sample_voxel, return_index=True)[1]
    sample_depth = _interpolate_tissue_depth(outer_points[one_per_voxel], head.chin)[sample_voxel]
    tissue_depth = ndimage.uniform_filter(sample_depth[nearest], params.TISSUE_DEPTH_FILTER_VOXELS)
    return grid, under_outer_skin, tissue_depth, clear_of_skin


def _read_tissue_depths(chin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's landmarks (L, 3), mirrored and fitted to the chin's height, and their depths (L,) in mm."""
    table = json.loads(asset_path("tissue_depths.json").read_text(encoding="utf-8"))
    entries = [entry for group in ("published", "estimated") for entry in table[group]["landmarks"].values()]
    positions = np.array([entry["place"] for entry in entries], float)
    depths = np.array([entry["depth"] for entry in entries], np.float32)
    below_lips = positions[:, 2] < 0
    positions[below_lips, 2] *= chin / params.MEAN_CHIN_MM
    bilateral = positions[:, 0] != 0
    return np.r_[positions, positions[bilateral] * (-1, 1, 1)], np.r_[depths, depths[bilateral]]


def _interpolate_tissue_depth(points: np.ndarray, chin: float) -> np.ndarray:
    """Return the depth (S,) of soft tissue under points (S, 3) of the outer skin, in mm.

    The table's landmarks are snapped to the skin, and interpolated by inverse distance weighting [Shepard1968].
    """
    landmarks, depths = _read_tissue_depths(chin)
    points = points.astype(np.float32)
    snapped = points[cKDTree(points, balanced_tree=False).query(landmarks)[1]]
    weight_sum = np.zeros(len(points), np.float32)
    depth_sum = np.zeros(len(points), np.float32)
    for landmark, depth in zip(snapped, depths, strict=True):
        weight = 1 / (row_norms(points - landmark) ** 2 + params.TISSUE_DEPTH_SHEPARD_MM2) ** 2
        weight_sum += weight
        depth_sum += weight * depth
    return depth_sum / weight_sum


def _carve_cranium(head: Head, grid: SdfGrid, core: np.ndarray) -> np.ndarray:
    """Return the cranium's SDF (X, Y, Z) on the grid, cut from the SDF `core` of all that can be bone."""
    points = grid.coordinates
    _, y, z = points
    above_base = z - np.interp(y, *params.CRANIUM_BASE_PROFILE_MM)
    outside_nose = -nose_sdf(points)
    outside_orbits = -orbits_sdf(head, points, params.ORBIT_RADIUS_MM)
    in_bounds = ellipsoid_sdf(points, *params.CRANIUM_ELLIPSOID_MM)
    return _intersection(core, above_base, outside_nose, outside_orbits, in_bounds)


def _carve_mandible(head: Head, grid: SdfGrid, core: np.ndarray) -> np.ndarray:
    """Return the mandible's SDF (X, Y, Z) on the grid, cut from the SDF `core` of all that can be bone."""
    x, y, z = grid.coordinates
    border_rise = np.interp(y, params.MANDIBLE_BORDER_Y_MM, (0, params.MANDIBLE_BORDER_RISE * -head.chin))
    above_border = z - (head.chin + border_rise)
    below_top = np.interp(y, *params.MANDIBLE_TOP_PROFILE_MM) - z
    before_back = np.interp(z, *params.MANDIBLE_BACK_PROFILE_MM) - y
    seen_from_above = (x, y, np.zeros_like(x))
    outside_hollow = -ellipsoid_sdf(seen_from_above, *params.MANDIBLE_HOLLOW_ELLIPSOID_MM)
    in_width = params.MANDIBLE_HALF_WIDTH_MM - np.abs(x)
    return _intersection(core, above_border, below_top, before_back, outside_hollow, in_width)


def _intersection(*fields: np.ndarray) -> np.ndarray:
    """Return the float32 SDF (X, Y, Z) of what is inside all of the fields, which broadcast to that shape."""
    return reduce(np.minimum, (field.astype(np.float32, copy=False) for field in fields))


def _supplied_bone_sdf(head: Head, grid: SdfGrid, name: str, vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the SDF (X, Y, Z) of a user's mesh, given in the rig's space, with its cavities filled."""
    try:
        mesh = Rig(vertices, triangles)
    except FleshKeysError as error:
        raise FleshKeysError(f"The supplied {name} cannot be used. {error}") from error
    vertices = head.features.to_head(mesh.vertices)
    triangles = mesh.triangles
    offsets = vertices[triangles[:, 0]] - vertices.mean(axis=0)
    winding = np.sign(np.sum(area_normals(vertices, triangles) * offsets))  # the sign of its volume
    samples = sample_surface(vertices, triangles, params.SKULL_SAMPLE_SPACING_MM)[0]
    normals = winding * unit_vectors(samples @ vertex_normals(vertices, triangles))
    sdf = grid.signed_distance(samples @ vertices, normals)[0]
    sdf += params.SUPPLIED_BONE_DILATION_VOXELS * params.SKULL_VOXEL_MM

    # An open mesh has no true inside, so the field is bounded by the mesh's AABB.
    in_aabb = np.minimum(grid.points - vertices.min(axis=0), vertices.max(axis=0) - grid.points).min(axis=-1)
    sdf = np.minimum(sdf, in_aabb + params.SKULL_VOXEL_MM)
    return np.where(ndimage.binary_fill_holes(sdf > 0), np.abs(sdf), sdf)


def _remove_islands(sdf: np.ndarray) -> np.ndarray:
    """Return an SDF (X, Y, Z) without the connected regions of its inside that are much smaller than the largest."""
    labels = ndimage.label(sdf > 0)[0]
    sizes = np.bincount(labels.ravel())
    is_small = sizes < params.BONE_MIN_ISLAND * sizes[1:].max(initial=0)
    return np.where(is_small[labels], -np.abs(sdf), sdf)
