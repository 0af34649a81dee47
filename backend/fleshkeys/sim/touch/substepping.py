"""Substepping: follow a collider from frame to frame. This is what we do against tunnelling, in place of CCD.

There is no continuous collision detection (CCD): no time of impact is computed. As in [Wagner2025, Ch. 6, Alg. 2], the
collider and the face move along straight lines from the last frame, in substeps of a few millimetres. Before each one,
every collision sphere within reach of the step finds its closest point on the collider. The tangent plane there moves
with the collider and pushes the sphere, so the sphere keeps its side even if the step is longer than it is wide.

Unlike CCD with a barrier, this guarantees nothing:

- Contact is by penalty springs, so a substep ends with some penetration, which the correction pass then removes.
- A sphere sees one plane in each substep. The skin's own triangles are tested only at the end of a frame.
- A collider that turns between two frames is moved along chords, not arcs.
- No path is followed on a first frame, over more than MAX_SUBSTEPS, or once the proxy is stuck. The collider is then
  drawn out along the skin's normals and pressed straight back, so whatever it passed through is missed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.collision.collider_queries import ClosestPoints, ColliderMesh, CollisionSpheres
from fleshkeys.fem.constraints import ContactConstraints
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors
from fleshkeys.sim.touch.deformation import TouchDeformation
from fleshkeys.sim.touch.haptic_proxy import retract_proxy
from fleshkeys.sim.touch.model import TouchModel, UntouchedPose
from fleshkeys.sim.touch.parameters import (
    MAX_EXTRA_ROUNDS,
    MAX_PRESS_IN_STEPS,
    MAX_SKIN_DISPLACEMENT_MM,
    MAX_SUBSTEPS,
    MAX_WITHDRAWALS,
    NEGLIGIBLE_DEPTH_MM,
    SEARCH_MARGIN_MM,
    SETTLED_DEPTH_MM,
    SUBSTEP_MM,
    WITHDRAWAL_GAP_MM,
    WITHDRAWAL_SEARCH_MM,
)
from fleshkeys.sim.touch.pinch import Pinches, PinchTargets


@dataclass(frozen=True, eq=False)
class TouchFrame:
    """One frame's input, in head space."""

    pose: UntouchedPose
    collider: np.ndarray  # (V, 3) its vertices


class ColliderSubstepper:
    """Moves a rigid or animated collider through one head's flesh. Its vertices are in head space.

    proxy: what the skin meets, `proxy_offsets` (V, 3) from the collider. See `haptic_proxy`.
    """

    def __init__(
        self, model: TouchModel, vertices: np.ndarray, triangles: np.ndarray, fingertips: np.ndarray, friction: float
    ) -> None:
        self._model = model
        self._friction = friction
        self._fingertips = fingertips
        self.proxy = ColliderMesh(vertices, triangles)
        self.reset()

    def reset(self) -> None:
        """Drop the history, so that the next result depends on its own frame alone."""
        self._last_frame: TouchFrame | None = None
        self.deformation = TouchDeformation(self._model)
        self._pinches = Pinches(self._fingertips, self._model.outer_samples)
        self._pinch_targets = PinchTargets()
        self.proxy_offsets = np.zeros_like(self.proxy.vertices)
        self.self_contacts = ContactConstraints.zeros(0)
        self.near_samples = np.zeros(0, int)  # Those that the last substep found near the proxy.

    def advance(self, frame: TouchFrame) -> None:
        """Move the face and the collider on to a frame."""
        if not self._follow_path(frame):
            self._start_without_path(frame)
        self._last_frame = frame

    def lags_at(self, samples: np.ndarray) -> np.ndarray:
        """Return how far (N, 3) the proxy is from the collider at some samples. It is zero for those not in contact."""
        lags = np.zeros((len(samples), 3))
        if self.proxy_offsets.any():
            is_contact = np.isin(samples, self._contacts.indices)
            contacts = self._contacts[np.searchsorted(self._contacts.indices, samples[is_contact])]
            lags[is_contact] = contacts.interpolate(self.proxy_offsets)
        return lags

    def settle(self, frame: TouchFrame) -> None:
        """Find the contacts again and solve, until the tangent planes fit the collider and the skin meets itself."""
        pose = frame.pose
        deformation = self.deformation
        for _ in range(MAX_EXTRA_ROUNDS):
            if not deformation.is_active:
                return
            if len(self.self_contacts):
                self.self_contacts = self._model.contact.self_contacts(pose.skin + deformation.vertex_displacements())
            contacts = self.narrow_phase(pose.samples, pose.normals, SEARCH_MARGIN_MM, self.near_samples)
            errors = np.maximum(-contacts.gaps, 0) - deformation.depths[contacts.indices]
            if np.abs(errors).max(initial=0) < SETTLED_DEPTH_MM and not len(self.self_contacts):
                return
            self._solve(frame, pose.samples, contacts, -contacts.gaps, self._friction)

    def _follow_path(self, frame: TouchFrame) -> bool:
        """Substep along straight lines from the last frame. Return False if there is none, or it is too far."""
        last = self._last_frame
        if last is None:
            return False
        distance = self._path_length(last, frame)
        count = max(math.ceil(distance / SUBSTEP_MM), 1)
        if count > MAX_SUBSTEPS:
            return False
        sample_step = (frame.pose.samples - last.pose.samples) / count
        for step in range(count):
            samples = last.pose.samples + step * sample_step if step else last.pose.samples
            normals = last.pose.normals if 2 * step < count else frame.pose.normals
            goal = last.collider + (frame.collider - last.collider) * ((step + 1) / count)
            self._substep(frame, samples, normals, sample_step, goal, distance / count, self._friction)
        return True

    def _path_length(self, last: TouchFrame, frame: TouchFrame) -> float:
        """Return how far collider and skin move, in mm. Only triangles whose swept AABB overlaps the head's count."""
        lower = np.minimum(last.pose.aabb[0], frame.pose.aabb[0]) - MAX_SKIN_DISPLACEMENT_MM
        upper = np.maximum(last.pose.aabb[1], frame.pose.aabb[1]) + MAX_SKIN_DISPLACEMENT_MM
        swept = np.stack([last.collider, frame.collider, self.proxy.vertices])
        # A vertex's outcode has a bit for each side of the box that it stays beyond.
        outcodes = np.c_[swept.max(axis=0) < lower, swept.min(axis=0) > upper] @ 2 ** np.arange(6)
        triangles = self.proxy.triangles
        overlapping = triangles[np.bitwise_and.reduce(outcodes[triangles], axis=1) == 0]
        if not len(overlapping):
            return 0.0
        distance = row_norms(frame.collider - last.collider)[overlapping].max()
        if last.pose is not frame.pose:
            skin_motion = row_norms(frame.pose.samples - last.pose.samples)
            if len(self.near_samples):
                skin_motion = skin_motion[self.near_samples]
            distance += skin_motion.max()
        return float(distance)

    def _start_without_path(self, frame: TouchFrame) -> None:
        """Draw the proxy out of the skin, press it straight back with no friction, and only then look for pinches."""
        self.reset()
        self._withdraw_proxy(frame)
        pose = frame.pose
        no_motion = np.zeros_like(pose.samples)
        count = math.ceil(row_norms(self.proxy_offsets).max() / SUBSTEP_MM) + 1
        for _ in range(min(count, MAX_PRESS_IN_STEPS)):
            self._substep(frame, pose.samples, pose.normals, no_motion, frame.collider, 0.0, friction=None)
        self.deformation.slips[:] = 0

        deformed = pose.samples + self.deformation.displacements
        self._pinch_targets = self._pinches.update(None, self.proxy.vertices, deformed, pose.normals)
        if len(self._pinch_targets.samples):
            contacts = self._find_contacts(pose.samples, pose.normals, SUBSTEP_MM)
            self._solve(frame, pose.samples, contacts, -contacts.gaps, friction=0.0)

    def _withdraw_proxy(self, frame: TouchFrame) -> None:
        """Put the proxy at the collider, and retract it along the skin's normals until it is clear."""
        pose = frame.pose
        self.proxy.move(frame.collider)
        for _ in range(MAX_WITHDRAWALS):
            spheres = self.spheres(pose.samples, pose.normals, self._broad_phase(pose.samples, WITHDRAWAL_SEARCH_MM))
            points = replace(spheres, radii=np.zeros(len(spheres.indices)))
            closest = self.proxy.closest_points(points, WITHDRAWAL_SEARCH_MM)
            inside = closest[closest.gaps < -NEGLIGIBLE_DEPTH_MM]
            if not len(inside):
                break
            directions = pose.normals[inside.indices]
            distances = WITHDRAWAL_GAP_MM - inside.gaps
            self.proxy_offsets += retract_proxy(self.proxy.vertices, self.proxy_offsets, inside, directions, distances)
            self.proxy.move(frame.collider + self.proxy_offsets)

    def _substep(
        self,
        frame: TouchFrame,
        samples: np.ndarray,
        normals: np.ndarray,
        sample_step: np.ndarray,
        goal: np.ndarray,
        step_length: float,
        friction: float | None,
    ) -> None:
        """Take one substep: the untouched `samples` move by `sample_step` (S, 3), and the collider to `goal` (V, 3).

        They move at most `step_length` mm against each other. With no `friction`, nothing is pinched either.
        """
        before = self.proxy.vertices.copy()
        lag = row_norms(self.proxy_offsets).max()
        contacts = self._find_contacts(samples, normals, min(step_length + lag, SUBSTEP_MM))
        self.near_samples = contacts.indices

        def relative_motion_and_depths() -> tuple[np.ndarray, np.ndarray]:
            motion = contacts.interpolate(goal + self.proxy_offsets - before) - sample_step[contacts.indices]
            return motion, row_dots(motion, contacts.normals) - contacts.gaps

        # The proxy catches up by one substep, and is held back again wherever that is too deep.
        self.proxy_offsets *= max(1 - SUBSTEP_MM / (lag + 1e-9), 0)
        motion, depths = relative_motion_and_depths()
        excess = self._excess_depths(frame.pose, contacts, depths, goal + self.proxy_offsets)
        is_too_deep = excess > 0
        if is_too_deep.any():
            blocked = contacts[is_too_deep]
            self.proxy_offsets += retract_proxy(
                before, self.proxy_offsets, blocked, -blocked.normals, excess[is_too_deep]
            )
            motion, depths = relative_motion_and_depths()
        self.proxy.move(goal + self.proxy_offsets)

        if friction is not None:
            deformed = samples + self.deformation.displacements
            self._pinch_targets = self._pinches.update(before, self.proxy.vertices, deformed, normals)
        self.deformation.move_friction_anchors(contacts, motion, friction or 0.0)
        self._solve(frame, samples + sample_step, contacts, depths, friction or 0.0)

    def _solve(
        self, frame: TouchFrame, samples: np.ndarray, contacts: ClosestPoints, depths: np.ndarray, friction: float
    ) -> None:
        self._contacts = contacts
        self.deformation.solve(frame.pose, samples, contacts, depths, friction, self._pinch_targets, self.self_contacts)

    def _find_contacts(self, samples: np.ndarray, normals: np.ndarray, step_length: float) -> ClosestPoints:
        """Return the spheres that the proxy may reach in a step of some mm, given the untouched samples (S, 3)."""
        max_gap = step_length + SEARCH_MARGIN_MM
        return self.narrow_phase(samples, normals, max_gap, self._broad_phase(samples, max_gap))

    def _broad_phase(self, samples: np.ndarray, max_gap: float) -> np.ndarray:
        """Return the spheres of the cells that may be within `max_gap` mm of the proxy."""
        model = self._model
        central = model.broad_phase_samples
        positions = samples.take(central, axis=0) + self.deformation.displacements.take(central, axis=0)
        is_near = self.proxy.is_near(positions, max_gap + model.broad_phase_margin_mm)
        return model.sphere_samples[is_near.take(model.broad_phase_row_of_sphere)]

    def narrow_phase(
        self, samples: np.ndarray, normals: np.ndarray, max_gap: float, candidates: np.ndarray
    ) -> ClosestPoints:
        """Return the candidates whose spheres are within `max_gap` mm of the proxy, and may be pushed by it."""
        spheres = self.spheres(samples, normals, candidates)
        closest = self.proxy.closest_points(spheres, max_gap)
        found = spheres[np.searchsorted(candidates, closest.indices)]
        return closest[found.accepts_push(closest.normals)]

    def spheres(self, samples: np.ndarray, normals: np.ndarray, indices: np.ndarray) -> CollisionSpheres:
        """Return the deformed spheres at some indices, given all the untouched samples and normals (S, 3)."""
        deformation = self.deformation
        return CollisionSpheres(
            indices,
            positions=samples.take(indices, axis=0) + deformation.displacements.take(indices, axis=0),
            normals=unit_vectors(normals.take(indices, axis=0) + deformation.normal_changes.take(indices, axis=0)),
            radii=self._model.sphere_radii.take(indices),
            last_pushes=deformation.last_pushes.take(indices, axis=0),
            medial_radii=self._model.medial_radii.take(indices),
        )

    def _excess_depths(
        self, pose: UntouchedPose, contacts: ClosestPoints, depths: np.ndarray, proxy: np.ndarray
    ) -> np.ndarray:
        """Return the part (N,) of the depths that the flesh cannot yield, with the proxy's vertices at `proxy` (V, 3).

        The flesh may be neither squeezed too thin over a rigid part, nor displaced too far.
        """
        excess = np.zeros(len(contacts))
        rows = np.flatnonzero(depths > 0)
        if not len(rows):
            return excess
        pressed = contacts[rows]
        clearances = self._model.rigid_sdf.clearance(pressed.interpolate(proxy), pose.jaw)[0]
        too_thin = pose.min_clearances(pressed.indices) - clearances
        displacements = self.deformation.displacements[pressed.indices] + depths[rows, None] * pressed.normals
        too_far = row_norms(displacements) - MAX_SKIN_DISPLACEMENT_MM
        excess[rows] = np.minimum(np.maximum(too_thin, too_far), depths[rows])
        return excess
