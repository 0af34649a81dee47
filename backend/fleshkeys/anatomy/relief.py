"""Find the landmarks of a head that has no shapes, by fitting a PCA model of the face's depth map (its relief).

Every protrusion of the surface, at every scale that a face could have on it, is a hypothesis for the tip of the nose.
The best are refined by robust Gauss-Newton steps on the pose and the PCA coefficients, in the manner of an active
appearance model [Cootes2001]. The fit of lowest cost is the face, if that cost is low enough.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from fleshkeys.anatomy import parameters as params
from fleshkeys.geometry.mesh import (
    row_dots,
    row_norms,
    scatter_sum,
    triangle_areas,
    triangle_centroids,
    unit_vectors,
    voxel_labels,
    without_collapsed,
)
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.runtime.assets import asset_path
from fleshkeys.runtime.lazy_scipy import Rotation, cKDTree

MODEL_ASSET = "face_relief.npz"  # made by tools/make_face_relief.py
_XZ = slice(None, None, 2)  # the axes of the depth map


@dataclass(frozen=True, eq=False)
class _DepthModel:
    """The mean face in head space at N cells of a grid seen from the front, and K PCA modes of unit variance.

    The fields are named as the arrays of the asset are.
    """

    points: np.ndarray  # (N, 3)
    slopes: np.ndarray  # (N, 2) the gradient of the depth, along X and Z
    modes: np.ndarray  # (K, N) depths
    landmarks: np.ndarray  # (3, 3)
    landmark_modes: np.ndarray  # (K, 3, 3)

    @property
    def nose_tip(self) -> np.ndarray:
        return self.points[self.points[:, 1].argmin()]


@dataclass(frozen=True, eq=False)
class _Hypotheses:
    """H similarity transforms from head space to the mesh: a point p lies at origin + p @ axes."""

    origins: np.ndarray  # (H, 3)
    axes: np.ndarray  # (H, 3, 3)

    def __getitem__(self, index: np.ndarray | slice) -> "_Hypotheses":
        return _Hypotheses(self.origins[index], self.axes[index])

    def render_depths(self, vertices: np.ndarray, skin: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the Y (H, N) of the mesh at the X and Z of the points (N, 3), in each hypothesis's head space.

        The depth is infinite where the ray misses.
        """
        on_camera_plane = points * (1, 0, 1) - (0, params.RELIEF_CAMERA_MM, 0)
        ray_origins = self.origins[:, None] + on_camera_plane @ self.axes
        directions = np.repeat(unit_vectors(self.axes[:, 1]), len(points), axis=0)
        distances = cast_rays(vertices, skin, ray_origins.reshape(-1, 3), directions).reshape(-1, len(points))
        return distances / row_norms(self.axes[:, 1])[:, None] - params.RELIEF_CAMERA_MM


def landmarks_from_depth_map(vertices: np.ndarray, skin_triangles: np.ndarray) -> dict[str, np.ndarray] | None:
    """Return the mouth, left_eye and right_eye (3,) of a human head, bust, mask or body, or None if it has no face.

    The mesh may have any size, orientation and winding, and the eyes may be open or closed.
    """
    area = triangle_areas(vertices, skin_triangles)
    if not area.sum() > 0:
        return None
    centre = area @ triangle_centroids(vertices, skin_triangles) / area.sum()
    scale = np.sqrt(area.sum())
    vertices, skin = _decimate((vertices - centre) / scale, skin_triangles)

    fits = []
    for areas in np.split(params.RELIEF_SURFACE_AREAS_MM2, [params.RELIEF_HEAD_SCALES]):
        tips = _find_protrusions(vertices, skin, areas)
        if len(tips.origins):
            fits.append(_best_fit(_align_to_nose(tips, vertices, skin), vertices, skin))
        if fits and fits[-1][0] < params.RELIEF_CERTAIN_COST:
            break
    if not fits:
        return None
    cost, hypotheses, coefficients = min(fits, key=lambda fit: fit[0])
    if cost > params.RELIEF_MAX_COST:
        return None

    model = _load_model()
    landmarks = model.landmarks + np.tensordot(coefficients, model.landmark_modes, 1)
    landmarks = _refine_landmarks(landmarks, hypotheses, vertices, skin)
    on_mesh = centre + scale * (hypotheses.origins[0] + landmarks @ hypotheses.axes[0])
    return dict(zip(params.MEAN_FACE, on_mesh, strict=True))


def _best_fit(hypotheses: _Hypotheses, vertices: np.ndarray, skin: np.ndarray) -> tuple[float, _Hypotheses, np.ndarray]:
    """Refine ever fewer hypotheses. Return the least cost, its hypothesis and coefficients (K,)."""
    for count, stride, noise_schedule in params.RELIEF_STAGES:
        hypotheses = hypotheses[:count]
        for noise in noise_schedule:
            hypotheses, coefficients, costs = _gauss_newton_step(hypotheses, vertices, skin, stride, noise)
        order = np.argsort(costs)
        hypotheses = hypotheses[order]
    return costs[order[0]], hypotheses[:1], coefficients[order[0]]


@cache
def _load_model() -> _DepthModel:
    with np.load(asset_path(MODEL_ASSET)) as arrays:
        return _DepthModel(**{name: arrays[name].astype(float) for name in arrays})


def _decimate(vertices: np.ndarray, skin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a surface of unit area to a bounded number of triangles, by vertex clustering."""
    if len(skin) <= params.RELIEF_MAX_TRIANGLES:
        return vertices, skin
    used, corners = np.unique(skin, return_inverse=True)
    voxel = voxel_labels(vertices[used], np.sqrt(3 / params.RELIEF_MAX_TRIANGLES))
    return _label_means(voxel, vertices[used]), without_collapsed(voxel[corners.reshape(-1, 3)])


def _label_means(labels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the mean (L, 3) of the points (N, 3) that have each label (N,)."""
    return scatter_sum(labels, points, labels.max() + 1) / np.bincount(labels)[:, None]


def _find_protrusions(vertices: np.ndarray, skin: np.ndarray, areas_mm2: np.ndarray) -> _Hypotheses:
    """Return a hypothesis at each point that protrudes as a nose does, if the unit surface had each of these areas.

    Its origin is that point, its Y axis points into the surface, and its roll is arbitrary.
    """
    random = np.random.default_rng(0)
    cumulative_area = np.cumsum(triangle_areas(vertices, skin))
    origins = []
    y_axes = []
    for millimetre in areas_mm2**-0.5:
        count = int(np.clip(millimetre**-2 / params.NOSE_SAMPLE_AREA_MM2, *params.NOSE_SAMPLE_COUNT_RANGE))
        sampled = skin[np.searchsorted(cumulative_area, (np.arange(count) + 0.5) * cumulative_area[-1] / count)]
        points = np.einsum("sc,scd->sd", random.dirichlet(np.ones(3), count), vertices[sampled])
        points = _label_means(voxel_labels(points, params.NOSE_VOXEL_MM * millimetre), points)

        tree = cKDTree(points, balanced_tree=False)
        pairs = tree.query_pairs(params.NOSE_NEIGHBOURHOOD_MM * millimetre, output_type="ndarray")
        neighbours = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(points), len(points)))
        transposed = neighbours.T
        homogeneous = np.c_[points, np.ones(len(points))]
        sums = np.array([column + neighbours @ column + transposed @ column for column in homogeneous.T]).T
        inward = sums[:, :3] / sums[:, 3:] - points
        protrusion = row_norms(inward) / millimetre

        # Non-maximum suppression: of two close points, the one that protrudes less is dropped.
        a, b = tree.query_pairs(params.NOSE_SUPPRESSION_MM * millimetre, output_type="ndarray").T
        is_tip = protrusion > params.NOSE_MIN_PROTRUSION_MM
        is_tip[np.where(protrusion[a] < protrusion[b], a, b)] = False
        origins.append(points[is_tip])
        y_axes.append(unit_vectors(inward[is_tip]) * millimetre)

    y_axis = np.concatenate(y_axes)
    x_direction = unit_vectors(np.cross(y_axis, np.eye(3)[np.abs(y_axis).argmin(axis=1)]))
    axes = np.stack([x_direction * row_norms(y_axis)[:, None], y_axis, np.cross(x_direction, y_axis)], axis=1)
    return _Hypotheses(np.concatenate(origins), axes)


def _align_to_nose(tips: _Hypotheses, vertices: np.ndarray, skin: np.ndarray) -> _Hypotheses:
    """Roll and tilt each protrusion so that rings of depths around it best match those around the mean nose.

    Returns the best few at each scale, with their origins moved from the tip of the nose to the lips.
    """
    from scipy.interpolate import griddata  # slow to import, and most rigs never come here

    model = _load_model()
    angles = np.arange(params.NOSE_ROLL_STEPS) * 2 * np.pi / params.NOSE_ROLL_STEPS
    angle, radius = np.meshgrid(angles, params.NOSE_RING_RADII_MM)
    rings = np.stack([radius * np.cos(angle), np.zeros_like(radius), radius * np.sin(angle)], axis=-1).reshape(-1, 3)
    from_tip = model.points - model.nose_tip
    expected = griddata(from_tip[:, _XZ], from_tip[:, 1], rings[:, _XZ])
    depths = np.minimum(tips.render_depths(vertices, skin, rings), params.NOSE_MAX_DEPTH_MM).reshape(-1, *angle.shape)

    # Try every roll. A plane fitted to the residuals gives the tilt, and what the plane leaves gives the cost.
    rolled = [np.roll(depths, -step, axis=2).reshape(len(depths), -1) for step in range(params.NOSE_ROLL_STEPS)]
    residuals = np.stack(rolled, axis=1) - expected
    plane_basis = np.c_[rings[:, 0], np.ones(len(rings)), rings[:, 2]]
    planes = residuals @ np.linalg.pinv(plane_basis).T  # slope in X, offset, slope in Z
    costs = np.abs(residuals - planes @ plane_basis.T).mean(axis=2)
    costs += params.NOSE_DEPTH_OFFSET_COST * np.abs(planes[..., 1])

    best_roll = costs.argmin(axis=1)
    slope_angles = np.arctan(planes[np.arange(len(best_roll)), best_roll])
    roll = Rotation.from_rotvec(np.outer(angles[best_roll], (0, -1, 0)))
    tilt = Rotation.from_rotvec(np.c_[-slope_angles[:, 2], np.zeros(len(best_roll)), slope_angles[:, 0]])
    axes = (roll * tilt).inv().as_matrix() @ tips.axes

    order = np.argsort(costs.min(axis=1))
    areas = params.RELIEF_SURFACE_AREAS_MM2
    scale_index = np.rint(np.interp(row_norms(axes[order, 0]) ** -2, areas, np.arange(len(areas))))
    best = [order[scale_index == index][: params.NOSE_HYPOTHESES_PER_SCALE] for index in np.unique(scale_index)]
    return _Hypotheses(tips.origins - model.nose_tip @ axes, axes)[np.concatenate(best)]


def _gauss_newton_step(
    hypotheses: _Hypotheses, vertices: np.ndarray, skin: np.ndarray, stride: int, noise_mm: float
) -> tuple[_Hypotheses, np.ndarray, np.ndarray]:
    """Take one point-to-plane Gauss-Newton step under a Cauchy loss, on every `stride`-th cell of the model.

    The unknowns are a translation (3), a rotation (3), the logarithm of scale (1) and the PCA coefficients (K).
    Returns the moved hypotheses, their coefficients (H, K), and their costs (H,).
    """
    model = _load_model()
    points = model.points[::stride]
    slopes = model.slopes[::stride]
    modes = model.modes[:, ::stride]
    normals = np.c_[-slopes[:, 0], np.ones(len(points)), -slopes[:, 1]]
    noise = noise_mm * row_norms(normals)
    jacobian = np.c_[normals, np.cross(points, normals), (points * normals).sum(axis=1), modes.T] / noise[:, None]
    prior = np.r_[
        np.full(3, params.FIT_TRANSLATION_PRECISION),
        np.full(4, params.FIT_ROTATION_SCALE_PRECISION),
        np.full(len(modes), params.FIT_MODE_PRECISION / stride),
    ]

    errors = hypotheses.render_depths(vertices, skin, points) - points[:, 1]
    is_hit = errors < params.FIT_MAX_RESIDUAL_MM
    errors = np.where(is_hit, errors, 0) / noise
    residuals = errors / params.FIT_INITIAL_NOISE_FACTOR
    for _ in range(params.FIT_IRLS_ITERATIONS):
        weights = is_hit / (1 + residuals**2)
        weighted = jacobian.T * weights[:, None]
        step = np.linalg.solve(weighted @ jacobian + np.diag(prior), weighted @ errors[..., None])[..., 0]
        residuals = np.where(is_hit, errors - step @ jacobian.T, params.FIT_MISS_RESIDUAL)
    translation, rotation, log_scale, coefficients = np.split(step, (3, 6, 7), axis=1)

    costs = np.log1p(residuals**2).mean(axis=1) + step**2 @ prior / len(points)
    # Any smooth mound lies close to a face. Only a face also has its hollows and ridges.
    fitted = points[:, 1] + coefficients @ modes
    observed = fitted + np.clip(residuals * noise, -params.DETAIL_MAX_RESIDUAL_MM, params.DETAIL_MAX_RESIDUAL_MM)
    costs += 1 - _detail_correlation(_low_pass(stride), fitted, observed)

    scale = np.exp(log_scale.clip(-params.FIT_MAX_LOG_SCALE_STEP, params.FIT_MAX_LOG_SCALE_STEP))
    axes = scale[..., None] * Rotation.from_rotvec(-rotation).as_matrix() @ hypotheses.axes
    origins = hypotheses.origins + (translation[:, None] @ hypotheses.axes)[:, 0]
    return _Hypotheses(origins, axes), coefficients, costs


@cache
def _low_pass(stride: int) -> np.ndarray:
    """Return a filter (N, N) for every `stride`-th cell of the model: a moving least-squares fit of planes."""
    points = _load_model().points[::stride]
    offsets = points[None, :, _XZ] - points[:, None, _XZ]
    kernel = np.exp(-0.5 * (row_norms(offsets) / params.DETAIL_SMOOTHING_MM) ** 2)
    basis = np.concatenate([np.ones_like(kernel)[..., None], offsets], axis=2)
    weighted = basis.transpose(0, 2, 1) * kernel[:, None]
    return (np.linalg.inv(weighted @ basis + 1e-6 * np.eye(3))[:, :1] @ weighted)[:, 0]


def _detail_correlation(low_pass: np.ndarray, fitted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the normalised cross-correlation (H,) of two high-passed depth maps (H, N)."""

    def normalised_detail(depths: np.ndarray) -> np.ndarray:
        detail = depths - depths @ low_pass.T
        return unit_vectors(np.tanh(detail - detail.mean(axis=1, keepdims=True)))

    return row_dots(normalised_detail(fitted), normalised_detail(observed))


def _refine_landmarks(landmarks: np.ndarray, face: _Hypotheses, vertices: np.ndarray, skin: np.ndarray) -> np.ndarray:
    """Move the landmarks (3, 3), in head space, into the crease between the lips and the middle of each open eye."""
    xs = np.arange(*params.REFINE_WINDOW_X_MM)
    zs = np.arange(*params.REFINE_WINDOW_Z_MM)
    x, z = np.meshgrid(xs, zs, indexing="ij")
    windows = landmarks[:, None, None] + np.stack([x, np.zeros_like(x), z], axis=-1)
    depths = face.render_depths(vertices, skin, windows.reshape(-1, 3)).reshape(3, *x.shape)
    depths = np.minimum(depths - landmarks[:, 1, None, None], params.REFINE_MAX_DEPTH_MM)

    # A point's recess is how far it lies behind the most forward skin, both below it and above it.
    foremost_below = np.minimum.accumulate(depths, axis=2)
    foremost_above = np.minimum.accumulate(depths[..., ::-1], axis=2)[..., ::-1]
    rim_depths = np.maximum(foremost_below, foremost_above)
    recesses = depths - rim_depths
    landmarks = landmarks.copy()

    min_recess, max_recess = params.LIP_CREASE_DEPTH_RANGE_MM
    central = np.abs(xs) < params.LIP_CREASE_HALF_WIDTH_MM
    height_prior = np.exp(-0.5 * (zs / params.LIP_CREASE_HEIGHT_STD_MM) ** 2)
    profile = np.minimum(recesses[0, central], max_recess).mean(axis=0) * height_prior
    if profile.max() > min_recess:
        peak = np.maximum(profile - params.LIP_CREASE_PEAK_FRACTION * profile.max(), 0)
        lip_depth = np.median(rim_depths[0, central, profile.argmax()])
        landmarks[0] += (0, lip_depth + params.REFINE_INSET_MM, np.average(zs, weights=peak))

    for eye in (1, 2):
        aperture = recesses[eye] > params.OPEN_EYE_MIN_DEPTH_MM
        if aperture.sum() > params.OPEN_EYE_MIN_CELLS:
            lid_depth = np.median(rim_depths[eye, aperture])
            landmarks[eye] += (x[aperture].mean(), lid_depth + params.REFINE_INSET_MM, z[aperture].mean())
    return landmarks
