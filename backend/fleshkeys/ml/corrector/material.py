"""The hypernetwork's conditioning on material and identity, and its inference [Wagner2025, SoftDECA Eq. 20]."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fleshkeys.inference.mlp import evaluate_mlp, read_mlp_layers
from fleshkeys.ml.corrector import parameters
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.settings import Settings
from fleshkeys.sim.controls.paint import per_vertex_settings


def material_features(
    setup: FaceSetup, lateral: np.ndarray, at_points: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return each point's material (n, 8), normalised to about unit size, and to 0 at the default settings.

    `lateral` (n,) is each point's X in head space. `at_points` maps values (V,) on the rig to the points.
    The normalisation is part of the model format. Models of release 0.1.0 know the first six columns.
    """
    settings = setup.settings
    per_vertex = per_vertex_settings(settings, setup.paint, len(setup.rig.vertices))
    controls = {name: at_points(values) for name, values in per_vertex.items()}
    side_factor = np.where(lateral * settings.paralysis_side < 0, 1 - abs(settings.paralysis_side), 1)
    columns = (
        np.log(controls["stiffness"]),
        4 * (controls["volume"] - 1),
        4 * (1 / controls["strain_limit"] - 0.5),
        2 * controls["slack"],
        controls["paralysis"] * side_factor,
        np.full(len(lateral), 0.5 * settings.gravity),
        controls["preserve_volume"],
        controls["sticky_lips"],
    )
    return np.stack(columns, axis=1, dtype=np.float32)


def random_material(settings: Settings, random: np.random.Generator) -> Settings:
    """Return the settings, with about half of the controls that the hypernetwork knows drawn at random."""
    distribution = parameters.MATERIAL_DISTRIBUTION
    values: dict[str, Any] = {name: random.uniform(*limits) for name, (limits, _) in distribution.items()}
    values["stiffness"] = np.exp(values["stiffness"])
    values["strain_limit"] = 1 / values["strain_limit"]
    changed = [name for name, (_, probability) in distribution.items() if random.random() < probability]
    return replace(settings, **{name: values[name] for name in changed})


def identity_code(hypernetwork: Mapping[str, np.ndarray], rest: np.ndarray) -> np.ndarray:
    """Return the PCA code (H,) of a face whose points lie at `rest` (n, 3). For a model of one rig, H is 0."""
    code = hypernetwork["identities"] @ (rest - hypernetwork["mean_face"]).ravel()
    return np.clip(code, -parameters.MAX_IDENTITY_DEVIATIONS, parameters.MAX_IDENTITY_DEVIATIONS)


def _conditioning(material: np.ndarray, identity: np.ndarray) -> np.ndarray:
    """Return each point's material (n, M) and the face's identity code (H,) side by side (n, M + H)."""
    return np.c_[material, np.tile(identity, (len(material), 1))].astype(np.float32)


def material_tensor(
    hypernetwork: Mapping[str, np.ndarray], material: np.ndarray, identity: np.ndarray, base_material: np.ndarray
) -> np.ndarray:
    """Return the basis (L, 3 n) for a material and an identity, minus that for the base material on the mean face."""

    def evaluate(conditions: np.ndarray) -> np.ndarray:
        inputs = np.c_[conditions, hypernetwork["codes"]].astype(np.float32)
        return evaluate_mlp(read_mlp_layers(hypernetwork), inputs)[0].reshape(len(conditions), -1, 3)

    basis = evaluate(_conditioning(material, identity))
    base_basis = evaluate(_conditioning(base_material, np.zeros_like(identity)))
    return np.ascontiguousarray((basis - base_basis).transpose(1, 0, 2)).reshape(-1, 3 * len(material))
