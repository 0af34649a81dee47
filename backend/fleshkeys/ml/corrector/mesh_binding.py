"""The correspondence between a model's n points and a rig's V vertices, as two sparse interpolation matrices."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.transform import Transform
from fleshkeys.ml.fingerprint import check_same_mesh, unseen_shapes
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message

if TYPE_CHECKING:
    from fleshkeys.anatomy.head import Head


@dataclass(frozen=True, eq=False)
class MeshBinding:
    to_head: Transform  # from the rig's space
    to_points: sparse.csr_matrix  # (n, V) interpolates the rig's vertices at the model's points
    to_vertices: sparse.csr_matrix  # (V, n) interpolates the points' displacements at the vertices
    cranium: np.ndarray  # (M,) the vertices that move rigidly with it
    warnings: tuple[str, ...] = ()
    head: "Head | None" = None  # for the shipped corrector, whose points are the head's own vertices


def stored_mesh_binding(model: Message, rig: Rig) -> MeshBinding:
    """Read the binding of a model that was trained on one rig. Raises FleshKeysError if this is another rig."""
    check_same_mesh(model, rig)
    warnings: tuple[str, ...] = ()
    unseen = unseen_shapes(model, rig)
    if unseen:
        if not model.group("gradients"):
            raise FleshKeysError(f"These shapes were added or changed after the training: {unseen}. Train again.")
        warnings = (f"The model has not seen these shapes, so it is less exact with them: {unseen}.",)
    arrays = model.arrays
    csr = model.group("following")
    shape = len(rig.vertices), len(arrays["points"])
    return MeshBinding(
        to_head=Transform(arrays["to_head"], -arrays["to_head"] @ arrays["mouth"]),
        to_points=sparse.identity(len(rig.vertices), format="csr")[arrays["points"]],
        to_vertices=sparse.csr_matrix((csr["data"], csr["indices"], csr["indptr"]), shape),
        cranium=arrays["cranium"],
        warnings=warnings,
    )
