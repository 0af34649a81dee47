"""The quasistatic FEM solve of one substep of a touch, on the part of the lattice that is near the contact.

The energy follows [Wagner2025, Ch. 6, Eq. 8]: the tissue's elasticity about the untouched pose, with terms for pushing,
pulling and bone. The paper ties pushed skin to the hand. Here it meets one-sided penalty springs, and Coulomb friction
with adhesion, whose normal forces lag by one solve.
"""

import numpy as np

from fleshkeys.collision.collider_queries import ClosestPoints
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors
from fleshkeys.sim.touch.loads import SkinForces, Springs
from fleshkeys.sim.touch.model import TouchModel, UntouchedPose
from fleshkeys.sim.touch.parameters import (
    ADHESION_ONSET_KPA,
    ADHESIVE_SHEAR_KPA,
    BONE_CONTACT_GAP_MM,
    BONE_STIFFNESS_KPA_PER_MM,
    CONTACT_STIFFNESS_KPA_PER_MM,
    FLESH_STIFFENING,
    MAX_FRICTION_PRESSURE_KPA,
    MAX_PINCH_STRESS_KPA,
    MIN_BONE_MOTION_MM,
    MIN_INDENTATION_MM,
    PINCH_STIFFNESS_KPA_PER_MM,
    SIDE_MEMORY_GAP_MM,
    STICKING_STIFFNESS_KPA_PER_MM,
)
from fleshkeys.sim.touch.pinch import PinchTargets
from fleshkeys.sim.touch.regions import ActiveRegion, Patches, covering_patches, region_of


class TouchDeformation:
    """The state of the flesh under a collider. It is relative to the untouched pose, so it rides on any expression."""

    def __init__(self, model: TouchModel) -> None:
        self._model = model
        count = len(model.rest_samples)
        self.displacements = np.zeros((count, 3), np.float32)  # (S, 3) of the samples, mm
        self.normal_changes = np.zeros((count, 3), np.float32)
        self.last_pushes = np.zeros((count, 3), np.float32)  # see `CollisionSpheres`
        self.slips = np.zeros((count, 3), np.float32)  # from where each sample sticks to the collider, mm
        self.depths = np.zeros(count, np.float32)  # by which the last solve took each sphere to penetrate, mm
        self.loads = SkinForces()
        self._node_displacements = np.zeros((len(model.tissue.lattice.nodes), 3), np.float32)
        self._patches: Patches = frozenset()

    @property
    def is_active(self) -> bool:
        """Whether anything is pushed or pulled."""
        return bool(self._patches)

    def vertex_displacements(self) -> np.ndarray:
        """Return how the lattice displaces the vertices (V, 3), while it `is_active`."""
        region = region_of(self._model, self._patches)
        return region.to_vertices @ self._node_displacements.take(region.nodes, axis=0)

    def solve(
        self,
        pose: UntouchedPose,
        untouched_samples: np.ndarray,
        contacts: ClosestPoints,
        depths: np.ndarray,
        friction: float,
        pinch: PinchTargets,
        self_contacts: ContactConstraints,
    ) -> None:
        """Minimise the energy, and update the state.

        untouched_samples: (S, 3) in this substep, which lies between the last frame's pose and `pose`.
        depths: (N,) how far each of the `contacts` must move along its normal to be clear of the collider, in mm.
        friction: the coefficient.
        """
        model = self._model
        is_pressed = (depths > 0) | (self.depths[contacts.indices] > 0)
        touched = np.concatenate([contacts.indices[is_pressed], pinch.samples])
        if not len(touched):
            self._release()
            return
        patches = covering_patches(model, touched, self._patches)
        region = region_of(model, patches)
        in_region = region.has_sample[contacts.indices]
        contacts = contacts[in_region]
        depths = depths[in_region]
        pressing = self._contact_springs(contacts, depths, friction)
        pinching = self._pinch_springs(pinch, untouched_samples)
        groups = [pressing, pinching, self._bone_springs(region, pose, pressing.points)]
        if len(self_contacts) and self.is_active:
            groups.append(self._self_contact_springs(self_contacts, pose))
        nodes = region.solve(pose, self._node_displacements.take(region.nodes, axis=0), groups)

        held = np.concatenate([pressing.points, pinching.points])
        before = self.displacements[held]
        self._release()
        self.displacements[region.samples] = region.to_samples @ nodes
        motion, pinched_motion = np.split(self.displacements[held] - before, [len(pressing.points)])
        samples = pressing.points
        remaining_depths = depths - row_dots(motion, contacts.normals)
        self.slips[samples] += motion
        if not (remaining_depths > 0).any() and not len(pinch.samples):
            self._release()
            self.displacements[:] = 0
            return
        self._patches = patches
        self._node_displacements[region.nodes] = nodes
        self.normal_changes[region.samples] = region.normal_changes(nodes)
        self.depths[samples] = np.maximum(remaining_depths, 0)
        self.loads = self._loads(held, *np.hstack([pressing.forces(motion), pinching.forces(pinched_motion)]))
        is_close = remaining_depths > -SIDE_MEMORY_GAP_MM
        self.last_pushes[samples[is_close]] = contacts.normals[is_close]

    def move_friction_anchors(self, contacts: ClosestPoints, motion: np.ndarray, friction: float) -> None:
        """Clamp each contact's slip to its friction cone, then move its anchor by the collider's `motion` (N, 3)."""
        samples = contacts.indices
        slips = self.slips[samples]
        slips -= contacts.normals * row_dots(slips, contacts.normals)[:, None]
        strengths = self._shear_strengths(samples)
        max_slips = friction * strengths / STICKING_STIFFNESS_KPA_PER_MM
        clamped = unit_vectors(slips) * np.minimum(row_norms(slips), max_slips)[:, None]
        self.slips[:] = 0
        self.slips[samples] = clamped - np.where(strengths[:, None] > 0, motion, 0)

    def _release(self) -> None:
        """Zero all that a solve sets anew. The slips carry over."""
        if self.is_active:
            for values in self.depths, self._node_displacements, self.displacements, self.normal_changes:
                values[:] = 0
            self.last_pushes[:] = 0
        self.loads = SkinForces()
        self._patches = frozenset()

    def _loads(self, samples: np.ndarray, pushes: np.ndarray, pulls: np.ndarray) -> SkinForces:
        """Return the forces (N, 3) that are not zero, with the flesh's stiffness as its displacement suggests it."""
        forces = pushes + pulls
        rows = np.flatnonzero(forces.any(axis=1))
        indentations = np.maximum(row_norms(self.displacements[samples[rows]]), MIN_INDENTATION_MM)
        stiffness = FLESH_STIFFENING * row_norms(forces[rows]) / indentations
        return SkinForces(samples[rows], forces[rows], pushes[rows], stiffness)

    def _shear_strengths(self, samples: np.ndarray) -> np.ndarray:
        """Return the traction (N,) in kPa at which some samples slip at a friction of 1, after the last solve."""
        pressures = CONTACT_STIFFNESS_KPA_PER_MM * self.depths[samples]
        adhesion = ADHESIVE_SHEAR_KPA * np.minimum(pressures / ADHESION_ONSET_KPA, 1)
        return adhesion + np.minimum(pressures, MAX_FRICTION_PRESSURE_KPA)

    def _contact_springs(self, contacts: ClosestPoints, depths: np.ndarray, friction: float) -> Springs:
        """Return penalty contact and friction, against the tangent plane at each closest point."""
        samples = contacts.indices
        areas = self._model.weighted_areas[samples]
        return Springs(
            samples,
            normals=contacts.normals,
            depths=depths,
            stiffness=CONTACT_STIFFNESS_KPA_PER_MM * areas,
            anchors=-self.slips[samples],
            holding_stiffness=STICKING_STIFFNESS_KPA_PER_MM * areas,
            max_holding_forces=friction * self._shear_strengths(samples) * areas,
        )

    def _pinch_springs(self, pinch: PinchTargets, untouched_samples: np.ndarray) -> Springs:
        """Return springs of bounded force that draw the pinched samples to their targets."""
        areas = self._model.weighted_areas[pinch.samples] * pinch.strengths
        return Springs(
            pinch.samples,
            anchors=pinch.positions - untouched_samples[pinch.samples] - self.displacements[pinch.samples],
            holding_stiffness=PINCH_STIFFNESS_KPA_PER_MM * areas,
            max_holding_forces=MAX_PINCH_STRESS_KPA * areas,
        )

    def _bone_springs(self, region: ActiveRegion, pose: UntouchedPose, near: np.ndarray) -> Springs:
        """Return the penalty that keeps the skin above the bones, and the mouth's wall outside the teeth."""
        model = self._model
        may_move = row_norms(self.displacements.take(region.samples, axis=0)) > MIN_BONE_MOTION_MM
        may_move[np.searchsorted(region.samples, near)] = True
        samples = region.samples[may_move]
        positions = pose.samples.take(samples, axis=0) + self.displacements.take(samples, axis=0)
        clearances, normals = model.rigid_sdf.clearance(positions, pose.jaw)
        depths = pose.min_clearances(samples) - clearances
        rows = np.flatnonzero(depths > -BONE_CONTACT_GAP_MM)
        stiffness = BONE_STIFFNESS_KPA_PER_MM * model.weighted_areas[samples[rows]]
        return Springs(samples[rows], normals=normals[rows], depths=depths[rows], stiffness=stiffness)

    def _self_contact_springs(self, contacts: ContactConstraints, pose: UntouchedPose) -> Springs:
        """Return the penalty on contacts between the skin's vertices."""
        model = self._model
        return Springs(
            len(model.rest_samples) + contacts.vertices,
            contacts.weights,
            normals=contacts.normals,
            depths=contacts.penetration_depths(pose.skin + self.vertex_displacements()),
            stiffness=model.self_contact_stiffness[contacts.vertices[:, 0]],
        )
