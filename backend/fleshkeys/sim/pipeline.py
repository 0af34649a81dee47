"""The per-pose pipeline, from a linear pose to its correction, in head space. Its stages are, in order:

1. Paralysis and reshaping change the pose itself (`apply_controls`).
2. The FEM tissue adds volume preservation, the strain limit, external forces and wrinkles (`tissue_stage`).
3. The contact solve removes penetrations.
4. Riders, such as lashes, follow the skin, and Strength scales the result (see `apply_skin_motion`).

Colliders come afterwards, in `touch_stage`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import no_type_check

import numpy as np

from fleshkeys.anatomy.flesh_samples import Zone, face_zone, head_zone
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import build_lattice
from fleshkeys.anatomy.riders import Riders, rider_weights
from fleshkeys.anatomy.skull import place_skull
from fleshkeys.geometry.mesh import index_mask
from fleshkeys.inference.inertia import MAX_FRAME_GAP_SECONDS
from fleshkeys.protocol.settings import Settings, changes_build, changes_neutral_or_shapes
from fleshkeys.runtime.cpu_launch import launch_on_cpu
from fleshkeys.runtime.threads import run_concurrently
from fleshkeys.runtime.warp_setup import to_warp, wp
from fleshkeys.sim import parameters
from fleshkeys.sim.contact.self_intersections import SelfIntersections
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.contact.surfaces import ContactSurfaces, head_contact_surfaces
from fleshkeys.sim.controls.paralysis import paralyse, paralysis_weights
from fleshkeys.sim.controls.reshape import ReshapedHead, reshape
from fleshkeys.sim.controls.sticky_lips import StickyLips
from fleshkeys.sim.face_cache import kept_with_face
from fleshkeys.sim.frames import Figures
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.tissue.model import TissueModel
from fleshkeys.sim.tissue_stage import Deformation, TissueStage
from fleshkeys.sim.touch.model import TouchModel

# Two frames that differ by less than these share one correction.
SAME_POSE_MM = 1e-3
SAME_PEEL = 1e-3


@wp.kernel
@no_type_check
def _find_difference(
    vertices: wp.array[int], a: wp.array[wp.vec3], b: wp.array[wp.vec3], differs: wp.array[wp.bool]
) -> None:
    for k in range(vertices.shape[0]):
        if wp.max(wp.abs(a[vertices[k]] - b[vertices[k]])) >= SAME_POSE_MM:
            differs[0] = True
            return


@wp.kernel
@no_type_check
def _total_correction(
    strength: wp.array[float],
    linear: wp.array[wp.vec3],
    pose: wp.array[wp.vec3],
    motion: wp.array[wp.vec3],
    result: wp.array[wp.vec3],
    largest: wp.array[float],
) -> None:
    """Turn the `motion` from the controls' pose into the correction of the linear one, in place and in one thread."""
    largest_sq = float(0.0)
    for v in range(motion.shape[0]):
        correction = strength[v] * (pose[v] - linear[v] + motion[v])
        motion[v] = correction
        result[v] = linear[v] + correction
        largest_sq = wp.where(wp.length_sq(correction) > largest_sq, wp.length_sq(correction), largest_sq)
    largest[0] = wp.sqrt(largest_sq)


@dataclass(frozen=True, eq=False)
class PoseCorrection:
    correction: np.ndarray  # (V, 3) mm, to add to the linear pose
    figures: Figures


class Pipeline:
    """Everything that is precomputed for one head and its settings, and the stages that use it.

    `bones` are the artist's, as `place_skull` takes them. `values` holds each paintable setting at each vertex (V,).
    The attributes `head` and `skull` are those after reshaping.
    """

    def __init__(
        self,
        head: Head,
        bones: Mapping[str, tuple[np.ndarray, np.ndarray]],
        settings: Settings,
        values: Mapping[str, np.ndarray],
        device: str,
    ) -> None:
        self.head = head
        self.friction = settings.friction
        self.finger_pads = settings.finger_pads
        self.inertia = settings.inertia
        self.damping = settings.damping
        self.changes_rig = changes_neutral_or_shapes(settings)
        self._original_head = head
        head_vertices = np.flatnonzero(index_mask(head.triangles, len(head.vertices)))  # without the body's
        self._head_vertices = to_warp(head_vertices, int)
        self._device = device
        self._cell_size = settings.cell_size
        self._strength = np.ascontiguousarray(values["strength"], np.float32)
        self._is_full_strength = bool((self._strength == 1).all())
        self._strain_limit = values["strain_limit"]
        self._paralysis = paralysis_weights(head, values["paralysis"], settings.paralysis_side)
        if self._paralysis.any():
            self._paralysis = rider_weights(head) @ self._paralysis
        self._stiffness = values["stiffness"] * (1 - (1 - parameters.PARALYSED_STIFFNESS_FRACTION) * self._paralysis)

        def find_intersections() -> tuple[ContactSurfaces, SelfIntersections]:
            surfaces = head_contact_surfaces(self.head, self._stiffness)
            return surfaces, SelfIntersections(surfaces)

        (surfaces, intersections), self.skull = run_concurrently(find_intersections, lambda: place_skull(head, bones))
        self._reshaped: ReshapedHead | None = None
        if changes_build(settings):
            tissue = self._build_tissue(intersections.reference_pose, face_zone)
            self._reshaped = reshape(head, self.skull, tissue, rider_weights(head), values["volume"], settings)
            self.head = self._reshaped.head
            self.skull = self._reshaped.skull
            surfaces, intersections = find_intersections()

        def build_contact_and_riders() -> tuple[ContactSolver, Riders]:
            return ContactSolver(surfaces, values["preserve_volume"], intersections), Riders(self.head)

        def build_tissue() -> TissueModel:
            return self._build_tissue(intersections.reference_pose, face_zone)

        self.tissue, (contact, self._riders) = run_concurrently(build_tissue, build_contact_and_riders)
        self.contact: ContactSolver = contact
        self.tissue_stage = TissueStage(self.head, surfaces, self.tissue, settings, values)
        self._sticky_lips = StickyLips(contact, values["sticky_lips"])

    @cached_property
    @kept_with_face
    def touch_model(self) -> TouchModel:
        """The whole head's tissue, for colliders. It is built on first use, since most rigs are never touched."""
        tissue = self._build_tissue(self.contact.reference_pose, head_zone)
        return TouchModel(self.head, self.skull, tissue, self.contact, self._stiffness)

    def apply_controls(self, posed: HeadSpacePose) -> HeadSpacePose:
        """Return the frame with its pose paralysed and reshaped, as the settings ask."""
        pose = posed.linear
        if self._paralysis.any():
            pose = paralyse(self._original_head, self._paralysis, pose, posed.jaw)
        if self._reshaped:
            pose = self._reshaped.transfer_pose(pose, posed.jaw)
        pose = np.ascontiguousarray(pose, np.float32)
        return replace(posed, pose=pose, lip_peel=self._sticky_lips.peel(pose))

    def carry_history(self, previous: HeadSpacePose | None, posed: HeadSpacePose) -> HeadSpacePose:
        """Return the frame with the hysteresis of sticky lips carried over from the previous one, if it is recent."""
        if previous is None or not 0 <= posed.frame.time - previous.frame.time <= MAX_FRAME_GAP_SECONDS:
            return posed
        return replace(posed, lip_peel=self._sticky_lips.peel(posed.pose, previous.lip_peel))

    def have_same_correction(self, a: HeadSpacePose, b: HeadSpacePose) -> bool:
        """Return whether two frames differ only in the motion of the whole head, the body or the colliders."""
        differs = np.zeros(1, bool)
        launch_on_cpu(_find_difference, 1, self._head_vertices, a.linear, b.linear, differs)
        if differs[0] or abs(a.lip_peel - b.lip_peel) >= SAME_PEEL:
            return False
        forces = self.tissue_stage.forces
        return np.array_equal(forces.nodal_forces(a), forces.nodal_forces(b))  # type: ignore[arg-type]

    def solve(self, posed: HeadSpacePose, deformation: Deformation | None = None) -> PoseCorrection:
        """Run the stages after `apply_controls` on one frame, and measure what they did.

        Given the tissue's `deformation`, it uses no GPU, and so may run on any thread.
        """
        pose = posed.pose
        intersections = self.contact.intersections
        before = intersections.find(posed.linear)

        deformation = deformation or self.tissue_stage.deform(posed)
        target = deformation.apply(pose)
        resolved = self.contact.solve(target, pose, self._sticky_lips.tie_constraints(pose, posed.lip_peel))
        correction = self._riders.follow(pose, resolved.vertices - pose)
        result = np.empty_like(correction)
        largest = np.empty(1, np.float32)
        arguments = [self._strength, posed.linear, pose, correction, result, largest]
        launch_on_cpu(_total_correction, 1, *arguments)

        after = resolved.remaining if self._is_full_strength else intersections.find(result)
        volume_before, volume_after = self.tissue_stage.volume_errors(posed, deformation, result)
        figures = Figures(
            crossings_before=len(before.skin),
            crossings_after=len(after.skin),
            hard_crossings_before=len(before.hard),
            hard_crossings_after=len(after.hard),
            volume_error_before=volume_before,
            volume_error_after=volume_after,
            largest_correction_mm=float(largest[0]),
            own_crossings=after.preexisting,
            overflowed=resolved.overflowed or after.overflowed,
        )
        return PoseCorrection(correction, figures)

    def apply_skin_motion(self, pose: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """Return a motion (V, 3) of the skin of a pose (V, 3), extended to its riders and scaled by Strength."""
        return self.apply_strength(self._riders.follow(pose, motion))

    def apply_strength(self, motion: np.ndarray) -> np.ndarray:
        """Return a motion (V, 3) scaled by Strength."""
        return motion if self._is_full_strength else self._strength[:, None] * motion

    def _build_tissue(self, reference_pose: np.ndarray, zone: Zone) -> TissueModel:
        """Return the tissue of a zone of the head. Its lattice is cut where the reference pose (V, 3) is open."""
        lattice = build_lattice(self.head, self.skull, reference_pose, self._cell_size, zone)
        return TissueModel(self.head, self.skull, lattice, self._stiffness, self._strain_limit, self._device)
