"""Bind a corrector model to one rig and one material: precompute all that does not depend on the pose.

This evaluates the hypernetwork once [Wagner2025, SoftDECA Eq. 18], so that a frame is a few matrix products.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from fleshkeys.data.rig import Rig
from fleshkeys.inference.weight_estimation import WeightEstimator
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.features import feature_matrix
from fleshkeys.ml.corrector.inertia import homogeneous_matrix, oscillator_arrays
from fleshkeys.ml.corrector.material import identity_code, material_features, material_tensor
from fleshkeys.ml.corrector.mesh_binding import MeshBinding, stored_mesh_binding
from fleshkeys.ml.corrector.regions import flat_indices
from fleshkeys.ml.datasets import linearised_rig
from fleshkeys.ml.fingerprint import has_fingerprint, has_same_shapes
from fleshkeys.ml.model_files import to_single_precision, with_prefix
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings, changes_neutral_or_shapes
from fleshkeys.sim.controls.paint import per_vertex_settings

Arrays = dict[str, np.ndarray]

_MATERIAL_TOLERANCE = 1e-4
_NEGLIGIBLE_TENSOR = 1e-5


def find_mesh_binding(model: Message, setup: FaceSetup) -> MeshBinding:
    """Locate the model's points on the rig. Raises FleshKeysError if the model is not for this rig."""
    if not setup.rig.shape_names:
        raise FleshKeysError("The rig has no shapes, so a corrector has nothing to follow. Give a rig with shapes.")
    if has_fingerprint(model):
        return stored_mesh_binding(model, setup.rig)
    if model.group("contact"):
        from fleshkeys.ml.corrector.general_binding import own_mesh_binding  # which starts Warp

        return own_mesh_binding(setup.rig, setup.landmarks)
    from fleshkeys.ml.corrector.transfer import registered_mesh_binding  # and so does this

    return registered_mesh_binding(model, setup.rig, setup.landmarks)


def bind_corrector(model: Message, setup: FaceSetup, binding: MeshBinding) -> Message:
    """Return the message that an `inference.corrector.Corrector` is made from."""
    model = to_single_precision(model)
    rig = setup.rig
    to_head = binding.to_head
    linearised, arrays, warnings = (_bind_general if model.group("contact") else _bind_regions)(model, setup, binding)
    arrays["from_head"] = homogeneous_matrix(to_head.inverse())
    strength = per_vertex_settings(setup.settings, setup.paint, len(rig.vertices))["strength"].astype(np.float32)
    arrays |= _interpolation_arrays(sparse.diags(strength) @ binding.to_vertices)
    if linearised is not rig:
        arrays |= _linear_part_arrays(rig, linearised, strength, to_head.scale)
    arrays |= with_prefix("follower", WeightEstimator.precompute(rig.vertices, rig.shape_deltas, binding.cranium))
    return Message("corrector", {"warnings": [*binding.warnings, *warnings]}, arrays)


def _bind_general(model: Message, setup: FaceSetup, binding: MeshBinding) -> tuple[Rig, Arrays, list[str]]:
    """Return the linearised rig, the arrays and the warnings of the shipped corrector."""
    from fleshkeys.ml.corrector.general_binding import island_arrays, shaken_oscillators  # which starts Warp

    assert binding.head
    linearised = _solve_linear_part(model, setup, same_material=False)
    rest, deltas = _at_points(linearised, binding)
    islands = island_arrays(binding.head, setup, linearised)
    arrays = {"points": rest, **islands, **model.arrays}
    if setup.settings.inertia:
        fitted = shaken_oscillators(setup, binding, rest)
        arrays |= with_prefix("lag", oscillator_arrays(fitted, setup.settings, np.ones(len(rest))))
        arrays["point_deltas"] = deltas
    warning = "No lips or lids that meet were found, so the shipped model corrects no contact. Train one on this rig."
    return linearised, arrays, [] if islands else [warning]


def _bind_regions(model: Message, setup: FaceSetup, binding: MeshBinding) -> tuple[Rig, Arrays, list[str]]:
    """Return the same for a model that has a network and a basis for each region."""
    settings = setup.settings
    trained_material = model.arrays["own_material"]
    lateral = binding.to_head(binding.to_points @ setup.rig.vertices)[:, 0]
    all_features = material_features(setup, lateral, lambda values: binding.to_points @ values)
    material, unknown_features = np.split(all_features, [trained_material.shape[1]], axis=1)
    same_material = np.allclose(material, trained_material, atol=_MATERIAL_TOLERANCE)

    linearised = _solve_linear_part(model, setup, same_material)
    rest, deltas = _at_points(linearised, binding)
    arrays = {"points": rest, **_network_arrays(model, rest, deltas, material)}
    if settings.inertia:
        stiffness_ratio = np.exp(material - trained_material)[:, 0]
        arrays |= with_prefix("lag", oscillator_arrays(model.group("lag"), settings, stiffness_ratio))
    if settings.inertia or model.group("gradients"):
        arrays["point_deltas"] = deltas

    warnings = []
    if not same_material and not model.group("hyper"):
        warnings.append(
            "The model learned one material only, so this one is right at rest and less so in a pose. Train again."
        )
    if unknown_features.any():
        warnings.append("The model is older than Preserve Volume and Sticky Lips, and leaves them out. Train again.")
    return linearised, arrays, warnings


def _at_points(rig: Rig, binding: MeshBinding) -> tuple[np.ndarray, np.ndarray]:
    """Return the rig's neutral (n, 3) and its shapes (K, n, 3) at the model's points, in head space."""
    to_head = binding.to_head
    deltas = [to_head.apply_to_vectors(binding.to_points @ delta) for delta in rig.shape_deltas]
    return to_head(binding.to_points @ rig.vertices).astype(np.float32), np.array(deltas, np.float32)


def _solve_linear_part(model: Message, setup: FaceSetup, same_material: bool) -> Rig:
    """Return the linearised rig. The solver starts only if there is a linear part that the model does not hold."""
    rig = setup.rig
    settings = setup.settings
    learned_single_shapes = has_fingerprint(model) and model.fields.get("corrector_version", 1) == 1
    if not (changes_neutral_or_shapes(settings) if learned_single_shapes else _has_linear_part(settings)):
        return rig
    trained = Settings(**model.fields["settings"])
    stored = model.group("linear")
    same_bones = (settings.jaw_scale, settings.cranium_scale) == (trained.jaw_scale, trained.cranium_scale)
    if stored and same_material and same_bones and has_same_shapes(model, rig):
        return replace(rig, vertices=stored["rest"], shape_deltas=stored["deltas"])
    from fleshkeys.sim.face import rig_with_controls  # which starts Warp

    face = setup.quasistatic().build_face()
    return rig_with_controls(face) if learned_single_shapes else linearised_rig(face)


def _has_linear_part(settings: Settings) -> bool:
    """Whether the material changes the neutral, or any shape that is free of contact."""
    limits_strain = settings.strain_limit < Settings().strain_limit
    return changes_neutral_or_shapes(settings) or bool(settings.preserve_volume) or limits_strain


def _network_arrays(model: Message, rest: np.ndarray, deltas: np.ndarray, material: np.ndarray) -> Arrays:
    """Return the networks and their bases, for points (n, 3) with these shapes (K, n, 3) and material (n, M)."""
    to_features = feature_matrix(deltas, model.arrays["sensors"])
    gain = 1.0 if has_fingerprint(model) else parameters.REGISTERED_MODEL_GAIN

    def on_shape_weights(networks: Mapping[str, np.ndarray]) -> Arrays:
        """Fold the features, their mean and their projection into the first layer, and the gain into the bases."""
        folded = {name: array for name, array in networks.items() if name.startswith(("weight/", "bias/"))}
        projection = networks["projection"]
        folded["bias/0"] = networks["bias/0"] - model.arrays["centre"][None] @ projection @ networks["weight/0"]
        folded["weight/0"] = to_features @ projection @ networks["weight/0"]
        return folded | {name: gain * array for name, array in networks.items() if name.startswith("tensor/")}

    arrays: Arrays = {}
    for name, width in ("regions", 3), ("gradients", 9):
        networks = model.group(name)
        if networks:
            arrays |= with_prefix(name, on_shape_weights(networks))
            for region in range(len(networks["bias/0"])):
                arrays[f"{name}/rows/{region}"] = flat_indices(networks[f"items/{region}"].astype(int), width)
    hypernetwork = model.group("hyper")
    if hypernetwork:
        identity = identity_code(hypernetwork, rest)
        tensor = material_tensor(hypernetwork, material, identity, model.arrays["own_material"])
        if np.abs(tensor).max() > _NEGLIGIBLE_TENSOR:
            arrays |= with_prefix("material", on_shape_weights(model.group("material") | {"tensor/0": tensor}))
            arrays["material/rows/0"] = np.arange(rest.size)
    if model.group("gradients"):
        from fleshkeys.ml.corrector.deformation_gradients import factorise_poisson

        arrays |= with_prefix("integrator", factorise_poisson(rest, model.arrays["triangles"]))
    return arrays


def _linear_part_arrays(rig: Rig, linearised: Rig, strength: np.ndarray, mm_per_unit: float) -> Arrays:
    """Return what the solver adds for each of the K shapes and then at rest, at the vertices where it adds anything."""
    per_shape = linearised.shape_deltas - rig.shape_deltas
    at_rest = linearised.vertices - rig.vertices
    solved = strength[:, None] * np.concatenate([per_shape, [at_rest]], dtype=np.float32)
    moved = np.flatnonzero(np.abs(solved).max(axis=(0, 2)) * mm_per_unit > parameters.NEGLIGIBLE_SOLVED_MM)
    return {
        "solved/rows": flat_indices(moved, 3),
        "solved/tensor": solved.take(moved, axis=1).reshape(len(solved), -1),
    }


def _interpolation_arrays(to_vertices: sparse.spmatrix) -> Arrays:
    """Turn a matrix (V, n) with at most three entries in a row into gather indices.

    `follows` (V,) is the point that a vertex copies, or n. The `blended` (B,) vertices instead interpolate three
    `corners` (B, 3) with the weights `shares` (B, 3).
    """
    matrix = sparse.csr_matrix(to_vertices)
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    starts = matrix.indptr[:-1]
    columns = np.r_[matrix.indices, 0, 0, 0]  # padded, so that three entries can be read from any start
    values = np.r_[matrix.data, 0, 0, 0]
    copies = (counts == 1) & (values[starts] == 1)
    blended = np.flatnonzero((counts > 0) & ~copies)
    entries = starts[blended, None] + np.arange(3)
    in_row = np.arange(3) < counts[blended, None]
    return {
        "follows": np.where(copies, columns[starts], matrix.shape[1]).astype(int),
        "blended": blended,
        "corners": columns[entries].astype(int),
        "shares": (values[entries] * in_row).astype(np.float32),
    }
