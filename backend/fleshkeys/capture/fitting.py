"""Fit blendshape weights and the head's pose to one frame of landmarks: a maximum a posteriori estimate.

    observed = head_pose(rest + shapes · weights + residual),    0 <= weights <= 1

The residual is Gaussian: the skin's compliance, and the tracker's noise. It is marginalised, which leaves a generalised
least squares in the weights. Each Gauss-Newton iteration linearises the head's pose, and projects it out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

from fleshkeys.capture.parameters import RIGID_FIT_VARIANCE_MM2
from fleshkeys.inference.pose_estimation import SimilarityPose, similarity_jacobian

MIN_VISIBLE_LANDMARKS = 6  # A frame with fewer has lost the face.
_GAUSS_NEWTON_ITERATIONS = 3
_PSEUDOINVERSE_CUTOFF = 1e-6
_MAX_LOG_SCALE_STEP = 0.5
_NNLS_ITERATIONS_PER_WEIGHT = 30


@dataclass(frozen=True, eq=False)
class LandmarkModel:
    """A linear-Gaussian model of L landmarks, in head space. The fields' names are stored in landmark networks."""

    rest: np.ndarray  # (L, 3) mm
    shapes: np.ndarray  # (K, L, 3) mm
    stray: np.ndarray  # (L, L) the covariance of the residual in mm², alike along each axis
    prior: np.ndarray  # (K, K) the precision of the weights, about 0

    def points(self, weights: np.ndarray) -> np.ndarray:
        """Return the landmarks (..., L, 3) for weights (..., K)."""
        return self.rest + np.tensordot(weights, self.shapes, 1)


@dataclass(frozen=True, eq=False)
class LandmarkFit:
    weights: np.ndarray  # (K,)
    head_pose: SimilarityPose  # from head space to the tracker's
    points: np.ndarray  # (L, 3) the landmarks in head space. What was not observed is its conditional mean

    @property
    def dimensions(self) -> int:
        """Of the observations: 2 or 3."""
        return len(self.head_pose.translation)


class LandmarkFitter:
    """Fits one model to frame after frame. It factorises the covariance again only when other landmarks are visible."""

    def __init__(self, model: LandmarkModel) -> None:
        self.model = model
        self._rigid_fit_weights = 1 / (np.diag(model.stray) + RIGID_FIT_VARIANCE_MM2)
        self._set_visible(np.ones(len(model.rest), bool))

    def fit(self, observed: np.ndarray, fixed_pose: SimilarityPose | None = None) -> LandmarkFit:
        """Fit landmarks (L, D), of which at least MIN_VISIBLE_LANDMARKS are not NaN. The head's pose may be given."""
        model = self.model
        visible = np.isfinite(observed[:, 0])
        if not np.array_equal(visible, self._visible):
            self._set_visible(visible)

        if fixed_pose:
            pose = fixed_pose
            weights = self._solve_weights(*self._whitened_system(observed, pose))
        else:
            pose = SimilarityPose.fit(model.rest, observed, self._rigid_fit_weights * visible)
            weights = np.zeros(len(model.shapes))
            for _ in range(_GAUSS_NEWTON_ITERATIONS):
                weights, pose = self._gauss_newton_step(observed, weights, pose)

        blended = model.points(weights)
        points = pose.back_project(observed, blended)
        if not visible.all():
            forces = self._whitening.T @ self.whiten(points - blended)
            points[~visible] += model.stray[~visible] @ forces
        return LandmarkFit(weights, pose, points)

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        """Return residuals (L, D) at the landmarks that the last frame showed, decorrelated and of unit variance."""
        return self._whitening @ residuals

    def least_squares(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes (K, N) and the motion (N,) of landmarks (L, D): whitened, and free of the head's pose."""
        fit = self.fit(observed)
        return self._project_out_pose(observed, fit.weights, fit.head_pose)[:2]

    def _gauss_newton_step(
        self, observed: np.ndarray, weights: np.ndarray, pose: SimilarityPose
    ) -> tuple[np.ndarray, SimilarityPose]:
        """Return better weights and a better pose."""
        shapes, target, shape_steps, target_step = self._project_out_pose(observed, weights, pose)
        weights = self._solve_weights(shapes, target)
        return weights, _apply_pose_step(pose, target_step - weights @ shape_steps)

    def _project_out_pose(
        self, observed: np.ndarray, weights: np.ndarray, pose: SimilarityPose
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the `_whitened_system` less all that a change of pose explains, and those changes (K, 7) and (7,)."""
        shapes, target = self._whitened_system(observed, pose)
        blended = self._whitened_rest + np.tensordot(weights, self._whitened_shapes, 1)
        jacobian = similarity_jacobian(blended, self._whitening.sum(axis=1))
        jacobian = (jacobian @ pose.camera_axes.T).reshape(-1, target.size)  # (7, N)
        pseudoinverse = np.linalg.pinv(jacobian, _PSEUDOINVERSE_CUTOFF)
        target_step = target @ pseudoinverse
        shape_steps = shapes @ pseudoinverse
        return shapes - shape_steps @ jacobian, target - target_step @ jacobian, shape_steps, target_step

    def _whitened_system(self, observed: np.ndarray, pose: SimilarityPose) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes (K, N) and the observed motion (N,), whitened and in the tracker's axes."""
        to_tracker = pose.camera_axes.T
        target = self.whiten(np.nan_to_num(pose.normalise(observed))) - self._whitened_rest @ to_tracker
        return (self._whitened_shapes @ to_tracker).reshape(-1, target.size), target.ravel()

    def _solve_weights(self, shapes: np.ndarray, target: np.ndarray) -> np.ndarray:
        return solve_unit_box_qp(shapes @ shapes.T + self.model.prior, shapes @ target)

    def _set_visible(self, visible: np.ndarray) -> None:
        """Compute the whitening matrix: the inverse Cholesky factor of the visible landmarks' covariance."""
        factor = linalg.cholesky(self.model.stray[visible][:, visible], lower=True, check_finite=False)
        self._visible = visible
        self._whitening = np.zeros((len(factor), len(visible)))
        self._whitening[:, visible] = linalg.lapack.dtrtri(factor, lower=1)[0]
        self._whitened_rest = self.whiten(self.model.rest)
        self._whitened_shapes = np.tensordot(self.model.shapes, self._whitening, (1, 1)).swapaxes(1, 2).copy()


def frames_with_face(points: np.ndarray) -> np.ndarray:
    """Return the indices of the frames (F, L, D) that have enough visible landmarks to be fitted."""
    return np.flatnonzero(np.isfinite(points[..., 0]).sum(axis=1) >= MIN_VISIBLE_LANDMARKS)


def solve_unit_box_qp(hessian: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Return the w (K,) within 0..1 that approximately minimises ½ wᵀ hessian w - linear · w.

    This is non-negative least squares (NNLS), in which the largest weight is pinned at 1 for as long as any exceeds 1.
    A pinned weight is never freed again.
    """
    weights = np.ones(len(linear))
    is_free = np.ones(len(linear), bool)
    while is_free.any():
        factor = linalg.cholesky(hessian[is_free][:, is_free], lower=True, check_finite=False)
        free_linear = linear[is_free] - hessian[is_free][:, ~is_free].sum(axis=1)
        target = linalg.solve_triangular(factor, free_linear, lower=True)
        weights[is_free] = optimize.nnls(factor.T, target, maxiter=_NNLS_ITERATIONS_PER_WEIGHT * len(target))[0]
        largest = weights.argmax()
        if weights[largest] <= 1:
            break
        is_free[largest] = False
        weights[largest] = 1.0
    return weights


def _apply_pose_step(pose: SimilarityPose, step: np.ndarray) -> SimilarityPose:
    """Return the pose moved by a step (7,): a rotation vector, the logarithm of a scale, and a translation."""
    rotation = pose.rotation @ Rotation.from_rotvec(step[:3]).as_matrix()
    scale = pose.scale * np.exp(np.clip(step[3], -_MAX_LOG_SCALE_STEP, _MAX_LOG_SCALE_STEP))
    translation = pose.translation + pose.scale * pose.camera_axes @ step[4:]
    return SimilarityPose(rotation, scale, translation)
