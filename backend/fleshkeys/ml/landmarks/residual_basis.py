"""A landmark network's residual shapes: a PCA basis of the skin's motion that the character's shapes cannot make."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from fleshkeys.capture.character import Character
from fleshkeys.capture.fill_in import SkinFill
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.inference.subsampling import subsample
from fleshkeys.ml.landmarks import parameters
from fleshkeys.ml.pca import randomised_pca
from fleshkeys.ml.shape_compression import compress_shapes, decompress_shapes


def fit_residual_shapes(
    character: Character, embedding: sparse.csr_matrix, covariance: np.ndarray, weights: np.ndarray, forces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return motions (M, V, 3) of the welded skin, and their weights (F, M) in frames that the solver has fitted.

    The frames have `weights` (F, K) and `forces` (F, N, 3). `embedding` and `covariance` are those of `SkinFill`.
    The smooth field's principal components give every frame its weights. The motions are then regressed on those, from
    a sample of frames whose flesh is simulated.
    """
    fill = SkinFill(character, embedding, covariance)
    sampled = subsample(np.arange(len(forces)), parameters.RESIDUAL_PCA_FRAMES)
    motions = np.array([fill.smooth(forces[frame]) for frame in sampled])
    components, deviations = randomised_pca(motions.reshape(len(motions), -1), parameters.MAX_RESIDUAL_SHAPES)
    components = components.reshape(len(components), -1, 3)
    scales = parameters.RESIDUAL_SHAPE_DEVIATIONS * deviations
    kept = scales * row_norms(components).max(axis=1) > parameters.MIN_RESIDUAL_SHAPE_MM
    components = components[kept]
    scales = scales[kept]
    # The compliance is symmetric, so this projects every frame's motion onto the components with one solve for each.
    responses = np.array([embedding @ character.compliance.displacement(component) for component in components])
    residual_weights = np.tensordot(forces, responses.reshape(-1, *forces.shape[1:]), ((1, 2), (1, 2))) / scales

    for row, frame in enumerate(sampled):
        blended = np.tensordot(weights[frame].astype(np.float32), character.head.deltas, 1)
        motions[row] = fill.simulated(blended, forces[frame])
    return np.tensordot(np.linalg.pinv(residual_weights[sampled]), motions, 1), residual_weights


def shapes_to_store(character: Character, residual_shapes: np.ndarray) -> dict[str, np.ndarray]:
    """Compress the shapes that the rig itself lacks: those retargeted to it, if any, and then the residual ones."""
    deltas = list(character.rig.shape_deltas) if character.retargeted else []
    deltas += map(character.motion_in_rig, residual_shapes)
    millimetre = 1 / character.head.features.to_head.scale
    return compress_shapes(np.array(deltas).reshape(-1, *character.rig.vertices.shape), millimetre)


def rig_with_stored_shapes(rig: Rig, stored: Mapping[str, np.ndarray], retargeted_names: list[str]) -> Rig:
    """Return the rig with the stored shapes added. If the first of them were retargeted, they replace its own."""
    names = tuple(retargeted_names or rig.shape_names)
    deltas = decompress_shapes(stored, len(rig.vertices))
    if not retargeted_names:
        deltas = np.concatenate([rig.shape_deltas, deltas])
    residual_names = [f"give {index}" for index in range(len(deltas) - len(names))]
    return replace(rig, shape_names=(*names, *residual_names), shape_deltas=deltas)
