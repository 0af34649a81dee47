"""A puppet: a rig that a trained actuation model moves, in place of its blendshapes."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fleshkeys.data.pose_sampling import find_shape_relations
from fleshkeys.data.rig import Rig, as_real_array
from fleshkeys.geometry.mesh import row_norms, unit_vectors
from fleshkeys.geometry.transform import Transform
from fleshkeys.inference.weight_estimation import WeightEstimator
from fleshkeys.ml import model_files
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.active_lattice import ActiveLattice
from fleshkeys.ml.actuation.actuation_model import ActuationModel, CodePrior
from fleshkeys.ml.actuation.contact_only_body import ContactOnlyBody
from fleshkeys.ml.actuation.decoders import DECODERS
from fleshkeys.ml.actuation.latent import encode_latent
from fleshkeys.ml.actuation.soft_body import build_soft_body
from fleshkeys.ml.fingerprint import check_same_mesh
from fleshkeys.ml.shape_compression import decompress_shapes
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.sim.controls.paint import per_vertex_settings
from fleshkeys.sim.face import Face
from fleshkeys.sim.frames import Frame


def rig_with_trained_shapes(rig: Rig, model: Message) -> Rig:
    """Return the rig with the shapes that it had when the model was trained."""
    check_same_mesh(model, rig)
    deltas = decompress_shapes(model.group("shapes"), len(rig.vertices))
    return replace(rig, shape_names=tuple(model.fields["shape_names"]), shape_deltas=deltas)


def code_size(model: Message) -> int:
    """Return how many numbers the model's code has."""
    return int(model.arrays.get("latent/encoder last", model.arrays["to_code"]).shape[1])


class PuppetSimulator:
    """An `ActuationModel` in the rig's own space and vertex order. `Puppet` is its public interface."""

    def __init__(self, setup: FaceSetup, model: Message) -> None:
        model = model_files.to_single_precision(model)
        settings = setup.settings
        from_code = model.arrays["from_code"]
        self.rig = rig_with_trained_shapes(setup.rig, model)
        self.size = code_size(model)
        self._to_components = model.arrays["to_code"]  # (K, P) from shape weights
        self._latent_weights = model.group("latent")
        self._is_face = model.fields["is_face"]
        self._setup = replace(
            setup, rig=self.rig, landmarks=model.group("landmark"), skull=FaceSetup.skull_from_message(model)
        )
        self._prior = CodePrior.standard_normal(self.size)
        if model.fields["named"]:  # the shapes are the rig's own, not frames of a sequence
            relations = find_shape_relations(self.rig.shape_deltas, self.rig.shape_names)
            dependent_shapes = [shape for shape, _ in relations.dependencies]
            self._prior = CodePrior.over_shapes(
                self._to_components[:, : self.size], from_code[: self.size], model.arrays["lowest"], dependent_shapes
            )
        painted_paralysis = per_vertex_settings(settings, setup.paint, len(self.rig.vertices))["paralysis"]

        def build_model(device: str) -> ActuationModel:
            body = build_soft_body(self._setup, self._is_face)
            principal_motions = np.tensordot(from_code, body.deltas, 1)
            return ActuationModel(
                ActiveLattice(body, settings.cell_size, principal_motions, device),
                DECODERS[model.fields["decoder"]],
                model.group("muscles"),
                model.group("bones"),
                self._latent_weights,
                from_code,
                model.fields.get("muscles_version", 1) >= parameters.RESIDUAL_VERSION,
                body.paralysis(painted_paralysis[body.rig_indices], settings.paralysis_side),
            )

        self.actuation_model = CpuFallback(build_model, choose_device(setup.device))
        self._body = self.actuation_model.instance.active_lattice.soft_body

    @cached_property
    def flesh(self) -> Face | ContactOnlyBody:
        """The simulation that corrects the actuated pose. Paralysis is off in it, since the actuation applies that."""
        if not self._is_face:
            return ContactOnlyBody(self.rig, self._body)
        return replace(self._setup, settings=replace(self._setup.settings, paralysis=0.0)).build_face()

    def encode(self, weights: np.ndarray) -> np.ndarray:
        """Return the code (Z,) for weights (K,) of the shapes."""
        return encode_latent(self._latent_weights, weights @ self._to_components, np)

    def motion(self, code: np.ndarray, frame: Frame | None = None) -> np.ndarray:
        """Return the displacements (V, 3) for a code (Z,). The `frame` gives the direction of gravity."""
        gravity = self._gravity(frame)
        motion = self.actuation_model.run(lambda model: model.motion(code, gravity))
        return self._body.from_rig.inverse().apply_to_vectors(motion)[self._body.welded_indices]

    def fit_vertices(self, vertices: np.ndarray, positions: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Fit a code to positions (M, 3) of the `vertices` (M,), with the head at rest. NaN positions are left out."""
        known = np.isfinite(positions).all(axis=1)
        if not known.any():
            return start
        targets = self._body.from_rig.apply_to_vectors(positions[known] - self.rig.vertices[vertices[known]])
        welded = self._body.welded_indices[vertices[known]]
        return self.actuation_model.run(lambda model: model.fit(welded, targets, start, self._prior))

    def estimate_weights(self, pose: np.ndarray) -> tuple[np.ndarray, Transform]:
        """Return the weights (K,) of the shapes in a posed mesh (V, 3), and the motion of its head."""
        weights, head_motion = self._weight_estimator.estimate(pose)
        return weights, Transform.from_matrix(head_motion)

    def fit_pose(self, pose: np.ndarray) -> tuple[np.ndarray, Transform]:
        """Return the code that comes nearest to a pose (V, 3), which may be NaN in part, and the motion of its head."""
        _, head_motion = self.estimate_weights(np.where(np.isnan(pose), self.rig.vertices, pose))
        vertices = np.union1d(self._body.rig_indices[self._body.moving_vertices], self._weight_estimator.samples)
        stabilised = head_motion.inverse()(pose[vertices])
        return self.fit_vertices(vertices, stabilised, np.zeros(self.size)), head_motion

    def _gravity(self, frame: Frame | None) -> np.ndarray | None:
        """Return the acceleration (3,) on a body, in mm/s² along the rig's axes. A face gets gravity in `flesh`."""
        strength = self._setup.settings.gravity
        if not strength or self._is_face:
            return None
        in_world = np.array([0.0, 0.0, -parameters.GRAVITY_M_S2])
        if frame is not None and frame.gravity is not None:
            in_world = frame.gravity
        direction = in_world if frame is None else np.linalg.solve(frame.to_world[:3, :3], in_world)
        return 1000 * strength * row_norms(in_world) * unit_vectors(direction)

    @cached_property
    def _weight_estimator(self) -> WeightEstimator:
        return WeightEstimator(WeightEstimator.precompute(self.rig.vertices, self.rig.shape_deltas, self._body.cranium))


class Puppet:
    """A rig with the muscles that `learn` wrote to the file `model`.

    A pose is a code of `size` numbers. Zero is the rest pose, each number counts deviations along one principal motion
    of the examples, which a learned latent bends, and a mix of two codes is a blend of their expressions. `settings`
    and `paint` are those of `Face`. The Cell Size need not be the one that was learned on.
    """

    def __init__(
        self,
        rig: Rig,
        model: str | os.PathLike[str],
        settings: Settings | None = None,
        *,
        paint: Mapping[str, np.ndarray] | None = None,
        device: str | None = None,
    ) -> None:
        stored = model_files.load(model, "muscles")
        settings = settings or Settings(**stored.fields["settings"])
        setup = FaceSetup(rig, settings, paint or stored.group("paint"), device=device)
        self._simulator = PuppetSimulator(setup, stored)
        self.shape_names: tuple[str, ...] = self._simulator.rig.shape_names
        self.size: int = self._simulator.size

    def code(self, weights: ArrayLike) -> np.ndarray:
        """Return the code for a weight of each of `shape_names`."""
        return self._simulator.encode(_checked_vector(weights, len(self.shape_names), "weights"))

    def fit(self, places: ArrayLike, vertices: ArrayLike | None = None, start: ArrayLike | None = None) -> np.ndarray:
        """Return the code nearest to `start`, or to rest, that takes the `vertices` (M,) to the `places` (M, 3).

        With no `vertices`, the places are a whole pose (V, 3).
        """
        count = len(self._simulator.rig.vertices)
        positions = as_real_array(places, np.float64, "The places")
        indices = np.arange(count) if vertices is None else as_real_array(vertices, np.int64, "The vertices")
        if indices.ndim != 1 or positions.shape != (len(indices), 3) or not ((indices >= 0) & (indices < count)).all():
            raise FleshKeysError(
                f"The places have shape {positions.shape}. Give x, y, z for each vertex, of {count:,}."
            )
        start = np.zeros(self.size) if start is None else _checked_vector(start, self.size, "code's numbers")
        return self._simulator.fit_vertices(indices, positions, start)

    def pose(self, code: ArrayLike, contact: bool = True) -> np.ndarray:
        """Return the vertices (V, 3). Without `contact` it is the muscles' work alone, and a face has no gravity."""
        motion = self._simulator.motion(_checked_vector(code, self.size, "code's numbers"))
        pose = self._simulator.rig.vertices + motion
        return self._simulator.flesh.correct(Frame(pose)).vertices if contact else pose


def _checked_vector(values: ArrayLike, count: int, what: str) -> np.ndarray:
    vector = as_real_array(values, np.float64, f"The {what}")
    if vector.shape != (count,) or not np.isfinite(vector).all():
        raise FleshKeysError(f"The {what} have shape {vector.shape}, or are not finite. Give {count} numbers.")
    return vector
