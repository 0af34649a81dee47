"""Landmarks as constraints in the simulation of the flesh [Wagner2025, Ch. 4, Eq. 22 and 23].

The energy is the tissue's own, with the cells actuated to a given pose and the skin tied weakly to it (the paper's
E_inv), plus a stiff spring from each landmark to its target (E_lmk). So between the landmarks the flesh keeps its
volume and slides on the bones, and a lip's lining goes with its outside.
"""

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.flesh_samples import face_zone
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import build_lattice
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.capture.parameters import LANDMARK_SPRING_MN_PER_MM, LANDMARK_TOLERANCE_MM
from fleshkeys.fem.embedding import Embedding
from fleshkeys.fem.energies.attachment import AttachmentSprings
from fleshkeys.fem.solver import record_minimisation
from fleshkeys.fem.vector_ops import record_sum
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.launch_graph import LaunchGraph
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from fleshkeys.sim.tissue.model import TissueModel


def default_tissue(head: Head) -> TissueModel:
    """Return the face's tissue at the default settings, on the CPU. The artist's settings act on the tracked pose."""
    settings = Settings()
    stiffness = np.full(len(head.vertices), settings.stiffness)
    strain_limit = np.full(len(head.vertices), settings.strain_limit)
    skull = place_skull(head, {})
    reference_pose = SelfIntersections(head_contact_surfaces(head, stiffness)).reference_pose
    lattice = build_lattice(head, skull, reference_pose, settings.cell_size, face_zone)
    return TissueModel(head, skull, lattice, stiffness, strain_limit, "cpu")


class LandmarkConstraints:
    """The tissue with springs at the landmarks of an embedding (N, V). It holds buffers, so it serves one thread."""

    def __init__(self, head: Head, tissue: TissueModel, embedding: sparse.csr_matrix) -> None:
        self._head = head
        self._tissue = tissue
        self._surface = sparse.csr_matrix(sparse.diags(head.on_skin.astype(float)) @ tissue.vertex_embedding)
        self._inputs = np.zeros((tissue.fit.input_rows, 3), np.float32)
        self._offsets = np.zeros((embedding.shape[0], 3), np.float32)

        inputs = to_warp(self._inputs, wp.vec3)
        fit, fitted = tissue.fit.record(inputs, "cpu")
        actuate, actuation = tissue.cells.record_stress_free_actuation(fitted)
        ligaments = tissue.skin_springs.for_touch  # The tone of the lips would confine each pull to a dimple.
        relax, energy = tissue.body.record_energy(fitted, inputs, actuation, ligaments)

        # Each spring is at its landmark's nearest vertex, since the factor needs every term to lie within one cell.
        nearest = np.asarray(embedding.argmax(axis=1)).ravel()
        points = Embedding(self._surface[nearest], "cpu")
        locate, targets = points.record(fitted)
        locate += record_sum(targets, 1.0, to_warp(self._offsets, wp.vec3), targets)
        stiffness = np.full(len(self._offsets), LANDMARK_SPRING_MN_PER_MM)
        springs = AttachmentSprings(stiffness, stiffness)
        energy = energy.with_terms(points.embed_terms(springs.energy_term(targets)))
        matrix = tissue.body.stiffness_matrix(ligaments) + points.project_stiffness(springs.stiffness_matrix())

        minimise, nodes = record_minimisation(energy, tissue.factorise(matrix), fitted, LANDMARK_TOLERANCE_MM)
        self._graph = LaunchGraph([*fit, *actuate, *relax, *locate, *minimise])
        self._fitted = fitted.numpy()
        self._nodes = nodes.numpy()

    def displacement(self, pose: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the skin's motion (V, 3) from a pose (V, 3), when its landmarks are pulled by `offsets` (N, 3) mm."""
        self._tissue.fit.write_inputs(self._inputs, pose, self._head.jaw.motion(pose))
        self._offsets[:] = offsets
        self._graph.run()
        return self._surface @ (self._nodes - self._fitted)
