"""Bind the shipped corrector to any face. Its points are that face's own vertices, so nothing is registered."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.riders import rider_weights
from fleshkeys.data.rig import Rig
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.inertia import fit_oscillators, shake_task
from fleshkeys.ml.corrector.island_binding import bind_islands
from fleshkeys.ml.corrector.mesh_binding import MeshBinding
from fleshkeys.ml.datasets import offsets_at, simulate_sequence
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from fleshkeys.sim.controls.paint import per_vertex_settings
from fleshkeys.sim.controls.sticky_lips import StickyLips


def own_mesh_binding(rig: Rig, landmarks: Mapping[str, np.ndarray]) -> MeshBinding:
    """Return a binding whose points are the skin and its riders. Raises FleshKeysError if the rig has no face."""
    head = find_head(rig, landmarks)
    points = _points(head)
    return MeshBinding(
        to_head=head.features.to_head,
        to_points=sparse.identity(len(rig.vertices), format="csr")[head.rig_indices[points]],
        to_vertices=sparse.identity(len(head.vertices), format="csr")[head.welded_indices][:, points],
        cranium=head.rig_indices[head.cranium.vertices],
        head=head,
    )


def island_arrays(head: Head, setup: FaceSetup, linearised: Rig) -> dict[str, np.ndarray]:
    """Return each island's arrays, for the setup's rig with its material's linear part added."""
    rig = setup.rig
    points = _points(head)
    if linearised is not rig:
        to_head = head.features.to_head.apply_to_vectors
        at_rest = to_head((linearised.vertices - rig.vertices)[head.rig_indices])
        per_shape = to_head((linearised.shape_deltas - rig.shape_deltas)[:, head.rig_indices])
        head = replace(head, vertices=head.vertices + at_rest, deltas=head.deltas + per_shape.astype(np.float32))
    settings = per_vertex_settings(setup.settings, setup.paint, len(rig.vertices))
    values = {name: value[head.rig_indices] for name, value in settings.items()}
    contact = ContactSolver(head_contact_surfaces(head, values["stiffness"]))
    sticky_lips = StickyLips(contact, values["sticky_lips"])
    arrays: dict[str, np.ndarray] = {}
    for index, (island, vertices) in enumerate(bind_islands(head, contact, sticky_lips, values["preserve_volume"])):
        arrays |= with_prefix(f"islands/{index}", island | {"rows": np.searchsorted(points, vertices)})
    return arrays


def shaken_oscillators(setup: FaceSetup, binding: MeshBinding, rest: np.ndarray) -> dict[str, np.ndarray]:
    """Simulate a short shake of the face, and return the oscillators that fit its points (n, 3)."""
    shaken, request = shake_task(setup.quasistatic(), binding.to_head, parameters.GENERAL_SHAKE_FRAMES)
    shard = simulate_sequence(FaceSetup.from_message(shaken).build_face(), request)
    return fit_oscillators(rest, offsets_at(shard, binding.to_points.indices))


def _points(head: Head) -> np.ndarray:
    return np.flatnonzero(rider_weights(head).getnnz(axis=1))
