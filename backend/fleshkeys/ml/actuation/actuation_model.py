"""A trained actuation model on one lattice: forward simulation of a code, and a Gauss-Newton fit of one to vertices."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fleshkeys.fem.adjoint import REST_MODES
from fleshkeys.inference.pose_estimation import nearest_rotation
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.active_lattice import ActiveLattice
from fleshkeys.ml.actuation.bone_network import predict_bone_motions
from fleshkeys.ml.actuation.decoders import Decoder
from fleshkeys.ml.actuation.latent import decode_latent, latent_jacobian
from fleshkeys.ml.layers import Weights


@dataclass(frozen=True, eq=False)
class CodePrior:
    """A Gaussian prior on the change of a code: W independent coefficients of unit variance, with lower bounds."""

    basis: np.ndarray  # (W, Z) from coefficients to a code
    to_coefficients: np.ndarray  # (Z, W)
    lower_bounds: np.ndarray  # (W,) on the coefficients, from rest

    @staticmethod
    def over_shapes(
        to_code: np.ndarray, from_code: np.ndarray, min_weights: np.ndarray, dependent_shapes: list[int]
    ) -> "CodePrior":
        """Make the rig's shapes independent, or a dragged lip would shut the eyes that a performer shut with it.

        No weight goes under `min_weights` (K,). The `dependent_shapes` make no sense alone, so they are less likely.
        """
        deviations = np.linalg.norm(from_code, axis=0) + 1e-6
        deviations[dependent_shapes] *= parameters.DEPENDENT_SHAPE_DEVIATION
        return CodePrior(deviations[:, None] * to_code, from_code / deviations, min_weights / deviations)

    @staticmethod
    def standard_normal(size: int) -> "CodePrior":
        return CodePrior(np.eye(size), np.eye(size), np.full(size, -np.inf))

    def step_bounds(self, code: np.ndarray) -> np.ndarray:
        """Return the lower bounds (W,) of a step from this code. A step of zero is always allowed."""
        return np.minimum(self.lower_bounds - code @ self.to_coefficients, 0)


class ActuationModel:
    """A latent, a decoder and a bone network with their weights, on a lattice.

    `from_components` (P, K) are the weights of the body's shapes in each principal component. If the decoder
    `is_residual`, it adds to the lattice's `linear_part`. Otherwise it gives the whole actuation, as in release 0.1.0.
    `paralysis` (V,) is the fraction of their action that the muscles under each vertex have lost.
    """

    def __init__(
        self,
        active_lattice: ActiveLattice,
        decoder: Decoder,
        decoder_weights: Weights,
        bone_weights: Weights,
        latent_weights: Weights,
        from_components: np.ndarray,
        is_residual: bool,
        paralysis: np.ndarray | None = None,
    ) -> None:
        self.active_lattice = active_lattice
        self._decoder = decoder
        self._decoder_weights = decoder_weights
        self._bone_weights = bone_weights
        self._latent_weights = latent_weights
        self._from_components = from_components
        self._is_residual = is_residual
        self._cell_features = decoder.cell_features(
            decoder_weights, active_lattice.field_coordinates, active_lattice.cell_size, np
        )
        self._motion_cache: dict[tuple[bytes, bytes | None], np.ndarray] = {}  # of a fit's last iterations
        self._cell_paralysis = None
        self._paralysis = paralysis
        if paralysis is not None and paralysis.any():
            self._cell_paralysis = active_lattice.lattice.from_skin(paralysis)

    def decode(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for a code (Z,) the actuation (C, 3, 7), the attachments' displacements and the skin's detail."""
        codes = decode_latent(self._latent_weights, np.asarray(code, np.float32)[None], np)
        actuations, _ = self._decoder.actuation(self._decoder_weights, self._cell_features, codes, np)
        actuation = actuations[0]
        lattice = self.active_lattice
        on_bones = lattice.attachment_displacements(predict_bone_motions(self._bone_weights, codes, np)[0])
        shifts = on_bones
        detail = np.zeros_like(lattice.soft_body.deltas[0])
        if self._is_residual:
            linear_actuation, shifts, detail = lattice.linear_part(codes[0] @ self._from_components)
            actuation = actuation + linear_actuation
        if self._paralysis is not None and self._cell_paralysis is not None:  # such flesh only follows the bones
            actuation = _paralyse(actuation, self._cell_paralysis)
            shifts = shifts + self._cell_paralysis[lattice.attachments.cell, None] * (on_bones - shifts)
            detail = (1 - self._paralysis[:, None]) * detail
        return actuation, shifts.astype(np.float32), detail

    def simulate_skin(self, code: np.ndarray, gravity: np.ndarray | None = None) -> np.ndarray:
        """Return the skin's displacements (V, 3) at quasistatic equilibrium. `gravity` (3,) is in mm/s²."""
        lattice = self.active_lattice
        forces = None if gravity is None else np.outer(lattice.node_masses, gravity)
        actuation, shifts, detail = self.decode(code)
        at_nodes = lattice.body.solve_equilibrium(actuation, shifts, parameters.PLAY_TOLERANCE_MM, forces)
        return lattice.skin_embedding @ at_nodes + detail

    def motion(self, code: np.ndarray, gravity: np.ndarray | None = None) -> np.ndarray:
        """Return the displacements (V, 3) of every part: teeth and eyes move linearly, and lashes ride on the lids."""
        code = np.asarray(code, np.float32)
        key = (code.tobytes(), None if gravity is None else gravity.tobytes())
        if key not in self._motion_cache:
            self._motion_cache = dict([*self._motion_cache.items()][-parameters.FIT_ITERATIONS :])
            weights = decode_latent(self._latent_weights, code, np) @ self._from_components
            linear = np.tensordot(weights, self.active_lattice.soft_body.deltas, 1)
            nonlinear = self.simulate_skin(code, gravity) - linear
            self._motion_cache[key] = linear + self.active_lattice.soft_body.riders @ nonlinear
        return self._motion_cache[key]

    def fit(self, vertices: np.ndarray, targets: np.ndarray, start: np.ndarray, prior: CodePrior) -> np.ndarray:
        """Return the most probable code near `start` that displaces the `vertices` (M,) by the `targets` (M, 3).

        The code is first fitted with no simulation. Each iteration then simulates, and takes a damped Gauss-Newton step
        with the latent's principal motions as the Jacobian. What no likely code reaches is not reached, so the face
        stays a face however far a vertex is dragged.
        """
        vertices = subsample(vertices, parameters.MAX_FIT_VERTICES)
        targets = subsample(targets, parameters.MAX_FIT_VERTICES)
        deltas = self.active_lattice.soft_body.deltas[:, vertices]
        motions = (self._from_components @ deltas.reshape(len(deltas), -1)).astype(float)  # (P, 3M)
        motion_gram = motions @ motions.T

        def step(
            code: np.ndarray, residual: np.ndarray, damping: float, radius: float, bounds: np.ndarray | float
        ) -> np.ndarray:
            jacobian = prior.basis @ latent_jacobian(self._latent_weights, code)
            hessian = jacobian @ motion_gram @ jacobian.T
            return _trust_region_step(hessian, jacobian @ (motions @ residual), damping, radius, bounds) @ prior.basis

        noise_variance = parameters.FIT_NOISE_MM**2
        unknowns = min(len(start), targets.size)
        radius = parameters.FIRST_STEP_RADIUS + parameters.FIRST_STEP_RADIUS_GROWTH * unknowns**0.5
        bounds = prior.step_bounds(start) if len(vertices) < parameters.BOUNDED_FIT_VERTICES else -np.inf
        code = start
        for _ in range(parameters.LATENT_FIT_ITERATIONS if self._latent_weights else 1):
            # Each step is from `start`, where the prior is centred, with the latent linearised at the last code.
            at_start = decode_latent(self._latent_weights, code, np)
            at_start = at_start + (start - code) @ latent_jacobian(self._latent_weights, code)
            code = start + step(code, targets.ravel() - at_start @ motions, noise_variance, radius, bounds)
        best_code = code
        best_error = np.inf
        for _ in range(parameters.FIT_ITERATIONS):
            residual = (targets - self.motion(code)[vertices]).ravel()
            error = residual @ residual
            if not error < best_error:
                break
            best_code = code
            best_error = error
            damping = noise_variance + error / parameters.FIT_RESIDUAL_DAMPING_DIVISOR
            code = code + step(code, residual, damping, parameters.STEP_RADIUS, -np.inf)
        return best_code


def _trust_region_step(
    hessian: np.ndarray, gradient: np.ndarray, damping: float, radius: float, lower_bounds: np.ndarray | float
) -> np.ndarray:
    """Solve (H + damping I) x = g under lower bounds, raising the damping until x is no longer than `radius`."""
    while True:
        factor = np.linalg.cholesky(hessian + damping * np.eye(len(gradient)))
        step = optimize.lsq_linear(factor.T, np.linalg.solve(factor, gradient), (lower_bounds, np.inf), "bvls").x
        length = float(np.linalg.norm(step))
        if not length > radius:  # which is also true of NaN
            return step
        damping *= max(2.0, length / radius)


def _paralyse(actuation: np.ndarray, paralysis: np.ndarray) -> np.ndarray:
    """Blend each element's actuation toward its pure rotation, which does nothing, by the fraction `paralysis` (C,)."""
    rotation = nearest_rotation(actuation[..., :3] + REST_MODES[:, :3])
    passive = rotation @ REST_MODES - REST_MODES
    return (actuation + paralysis[:, None, None] * (passive - actuation)).astype(np.float32)
