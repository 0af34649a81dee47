"""Transfer release 0.1.0's general corrector to a face, by registering the built-in head that it was trained on."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.mesh_binding import MeshBinding
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.retarget.registration import inverse_correspondence, register


def registered_mesh_binding(model: Message, rig: Rig, landmarks: Mapping[str, np.ndarray]) -> MeshBinding:
    """Bind that model's points to a rig. Raises FleshKeysError if it has no face, or one unlike a human's."""
    source = find_head(builtin_head(), {})
    target = find_head(rig, landmarks)
    fit = register(source, target)
    if fit.diagnostics:
        raise FleshKeysError(f"The model does not fit this head. {fit.diagnostics[0]} Train a model on this rig.")
    points = source.welded_indices[model.arrays["points"]]
    weld = sparse.identity(len(rig.vertices), format="csr")[target.rig_indices]
    confidence = sparse.diags(smoothstep(fit.distance, parameters.NO_TRANSFER_MM, parameters.FULL_TRANSFER_MM))
    source_to_target = rider_weights(target) @ confidence @ fit.weights
    return MeshBinding(
        to_head=target.features.to_head,
        to_points=inverse_correspondence(source, target, fit)[points] @ weld,
        to_vertices=source_to_target[target.welded_indices][:, points],
        cranium=target.rig_indices[target.cranium.vertices],
    )
