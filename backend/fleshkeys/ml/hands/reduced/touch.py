"""Follow a collider through a reduced skin, as `sim.touch.substepping` does through the lattice.

The memory is each sensor's force and the grips of the fingers. It ends when the collider lets go, so nothing drifts.
The haptic proxy is rigid: it is the whole collider, held back by one offset.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fleshkeys.collision.collider_queries import ClosestPoints, ColliderMesh, CollisionSpheres
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors
from fleshkeys.inference.pinch_detection import thumb_finger_pairs
from fleshkeys.inference.touch_parameters import PINCH_MAX_GAP_MM
from fleshkeys.ml.hands.reduced import parameters as params
from fleshkeys.ml.hands.reduced.contact_solve import LOAD_KINDS, JawSpring, SensorSprings, solve_springs
from fleshkeys.ml.hands.reduced.skin import ReducedSkin, SkinPose
from fleshkeys.sim.touch import parameters as touch
from fleshkeys.sim.touch.pinch import Pinches, PinchTargets


@dataclass(frozen=True, eq=False)
class ReducedState:
    """The result of one substep."""

    responses: np.ndarray  # (LOAD_KINDS, M, 3) the nodes' displacements under each kind of load
    displacements: np.ndarray  # (M, 3) their sum
    jaw_shift: np.ndarray  # (J,)
    loaded: np.ndarray  # (L,) the sensors that are pushed or pinched
    close: np.ndarray  # (N,) the sensors that are in the collider or next to it
    close_normals: np.ndarray  # (N, 3) out of the collider
    unmeasured_depth_mm: float = 0.0  # How deep it is in skin that takes no load.

    @staticmethod
    def at_rest(skin: ReducedSkin) -> "ReducedState":
        responses = np.zeros((LOAD_KINDS, skin.node_count, 3), np.float32)
        shift = np.zeros(len(skin.jaw_directions), np.float32)
        none = np.zeros(0, int)
        return ReducedState(responses, responses[0], shift, none, none, np.zeros((0, 3), np.float32))


class ReducedTouch:
    """One collider, whose vertices are in head space, on one skin. `friction` is the setting."""

    def __init__(
        self, skin: ReducedSkin, vertices: np.ndarray, triangles: np.ndarray, fingertips: np.ndarray, friction: float
    ) -> None:
        self._skin = skin
        self._friction = friction
        self._fingertips = fingertips
        self._pinch_pairs = thumb_finger_pairs(fingertips)
        self._at_rest = ReducedState.at_rest(skin)
        self._nearest_nodes = skin.sensor_nodes.columns[:, 0].astype(np.intp)
        self.proxy = ColliderMesh(vertices, triangles)
        self.reset()

    def reset(self) -> None:
        """Drop the history, so that the next result depends on its own frame alone."""
        skin = self._skin
        self._last: tuple[SkinPose, np.ndarray] | None = None
        self.state = self._at_rest
        self.lag = np.zeros(3, np.float32)  # The proxy less the collider.
        self._forces = np.zeros((len(skin.takes_load), 3), np.float32)  # Of the contacts.
        self._pushes = np.zeros_like(self._forces)  # See `CollisionSpheres`.
        self._pinches = Pinches(self._fingertips, np.flatnonzero(skin.sensors["is_outer"] & skin.takes_load))
        self._pinch = PinchTargets()

    def advance(self, pose: SkinPose, collider: np.ndarray) -> ReducedState:
        """Move the face and the collider's vertices (C, 3) on to a frame."""
        if not self._follow_path(pose, collider) or row_norms(self.lag) > touch.MAX_SKIN_DISPLACEMENT_MM:
            self._start_without_path(pose, collider)
        self._last = pose, collider
        return self.state

    def _follow_path(self, pose: SkinPose, collider: np.ndarray) -> bool:
        """Substep along straight lines from the last frame. Return False if there is none, or it is too far."""
        if self._last is None:
            return False
        last_pose, last_collider = self._last
        motion = collider - last_collider
        distance = float(np.sqrt(row_dots(motion, motion).max()))
        if pose is not last_pose:
            distance += float(row_norms(pose.nodes - last_pose.nodes).max())
        if not distance:
            return True  # Showing a frame again must not let its friction relax.
        count = math.ceil(distance / params.SUBSTEP_MM)
        if count > touch.MAX_SUBSTEPS:
            return False
        before = last_pose
        for step in range(1, count + 1):
            after = pose
            if pose is not last_pose and step < count:
                after = SkinPose(self._skin, pose.vertices + (last_pose.vertices - pose.vertices) * (1 - step / count))
            self._substep(before, after, last_collider + motion * (step / count), distance / count, self._friction)
            before = after
        return True

    def _start_without_path(self, pose: SkinPose, collider: np.ndarray) -> None:
        """Draw the proxy out of the skin, press it straight back with no friction, and only then look for pinches."""
        self.reset()
        for _ in range(touch.MAX_WITHDRAWALS):
            self.proxy.move(collider + self.lag)
            contacts = self._find_contacts(pose, touch.WITHDRAWAL_SEARCH_MM)
            inside = contacts[contacts.gaps < 0]
            if not len(inside):
                break
            outward = unit_vectors(-inside.gaps @ self._skin.sensors["normals"][inside.indices])
            self.lag += (touch.WITHDRAWAL_GAP_MM - inside.gaps.min()) * outward
        for _ in range(min(math.ceil(row_norms(self.lag) / params.SUBSTEP_MM), touch.MAX_PRESS_IN_STEPS)):
            self._substep(pose, pose, collider, 0.0, friction=0.0)
        if self.state.loaded.size:
            self._update_pinches(pose, None)
        self._substep(pose, pose, collider, 0.0, friction=0.0)

    def _substep(self, before: SkinPose, after: SkinPose, goal: np.ndarray, length: float, friction: float) -> None:
        """Take the face from one pose to another, and the collider to `goal` (C, 3): at most `length` mm in all."""
        skin = self._skin
        lag = float(row_norms(self.lag))
        contacts = self._find_contacts(before, min(length + lag, params.SUBSTEP_MM) + params.SEARCH_MARGIN_MM)
        sensors = contacts.indices
        start = self.proxy.vertices.copy()
        self.lag *= max(1 - params.SUBSTEP_MM / (lag + 1e-9), 0)
        if not len(sensors) and not len(self._pinch.samples):
            self.proxy.move(goal + self.lag)
            self._remember(self._at_rest, contacts, contacts.normals)
            return

        untouched = skin.sensor_vertices.interpolate(sensors, after.vertices)
        motion = contacts.interpolate(goal - start) + self.lag
        if after is not before:
            motion -= untouched - skin.sensor_vertices.interpolate(sensors, before.vertices)
        flesh = skin.sensor_nodes.interpolate(sensors, self.state.displacements)
        jaw = skin.sensor_jaw_directions.take(sensors, axis=0) @ self.state.jaw_shift
        motion += self._hold_proxy_back(after, contacts, motion, untouched + jaw, flesh, goal)
        self.proxy.move(goal + self.lag)
        self._update_pinches(after, start)
        self._solve(after, contacts, motion, flesh + jaw, friction)

    def _find_contacts(self, pose: SkinPose, max_gap: float) -> ClosestPoints:
        """Return the deformed sensors that are within `max_gap` mm of the proxy, and may be pushed by it."""
        skin = self._skin
        state = self.state
        nodes = pose.nodes + state.displacements
        if state.jaw_shift.any():
            nodes += skin.node_jaw_directions @ state.jaw_shift
        is_near = self.proxy.is_near(nodes, max_gap + params.NODE_REACH_MM)
        near = np.flatnonzero(is_near.take(self._nearest_nodes))
        pushes = self._pushes.take(near, axis=0)
        is_pressed = self._forces.take(near, axis=0).any(axis=1, keepdims=True)
        normals = skin.sensors["normals"].take(near, axis=0) - params.PRESSED_NORMAL_WEIGHT * is_pressed * pushes
        spheres = CollisionSpheres(
            np.arange(len(near)),
            positions=skin.sensor_vertices.interpolate(near, pose.vertices) + self._displacements(near),
            normals=unit_vectors(normals),
            radii=skin.sensors["radii"].take(near),
            last_pushes=pushes,
            medial_radii=skin.sensors["medial_radii"].take(near),
        )
        closest = self.proxy.closest_points(spheres, max_gap)
        closest = closest[spheres[closest.indices].accepts_push(closest.normals)]
        return replace(closest, indices=near.take(closest.indices))

    def _displacements(self, sensors: np.ndarray) -> np.ndarray:
        """Return how far (N, 3) the flesh and the jaw have moved some sensors."""
        displacements = self._skin.sensor_nodes.interpolate(sensors, self.state.displacements)
        if self.state.jaw_shift.any():
            displacements += self._skin.sensor_jaw_directions.take(sensors, axis=0) @ self.state.jaw_shift
        return displacements

    def _hold_proxy_back(
        self,
        pose: SkinPose,
        contacts: ClosestPoints,
        motion: np.ndarray,
        untouched: np.ndarray,
        displacements: np.ndarray,
        goal: np.ndarray,
    ) -> np.ndarray:
        """Add to the lag what the flesh cannot yield, as `ColliderSubstepper._excess_depths` finds it, and return that.

        The collider is to move by `motion` (N, 3) at the contacts, whose sensors are displaced from `untouched` (N, 3).
        """
        skin = self._skin
        back = np.zeros(3, np.float32)
        depths = row_dots(motion, contacts.normals) - contacts.gaps
        rows = np.flatnonzero((depths > 0) & skin.takes_load.take(contacts.indices))
        if not len(rows):
            return back
        pressed = contacts[rows]
        bones = pose.pushed_bones(self.state.jaw_shift) if self.state.jaw_shift.any() else pose.bones
        points = np.concatenate([untouched[rows], pressed.interpolate(goal) + self.lag])
        clearances, bone_normals = skin.bones.clearance(points, bones)
        thicknesses = clearances[: len(rows)]
        squeezed = np.clip(touch.MIN_DEPTH_SHARE * thicknesses, *touch.MIN_DEPTH_RANGE_MM)
        least = np.minimum(thicknesses, squeezed * skin.sensors["is_outer"].take(pressed.indices))
        too_thin = least + params.BONE_MARGIN_MM - clearances[len(rows) :]
        for _ in range(params.PROXY_ROUNDS):
            left = depths[rows] + pressed.normals @ back
            too_far = row_norms(displacements[rows] + left[:, None] * pressed.normals) - touch.MAX_SKIN_DISPLACEMENT_MM
            excess = np.minimum(np.maximum(too_thin - bone_normals[len(rows) :] @ back, too_far), left)
            worst = excess.argmax()
            if excess[worst] <= 0:
                break
            back -= excess[worst] * pressed.normals[worst]
        self.lag += back
        return back

    def _update_pinches(self, pose: SkinPose, start: np.ndarray | None) -> None:
        """Advance the grips as the proxy moves from `start` (C, 3). That takes all sensors, so it is seldom done."""
        if not len(self._pinch.samples):
            gaps = self._pinch_gaps(self.proxy.vertices)
            last_gaps = np.inf if start is None else self._pinch_gaps(start)
            if not (gaps < np.minimum(last_gaps - touch.PINCH_MIN_CLOSING_MM, PINCH_MAX_GAP_MM)).any():
                return
        moved = np.flatnonzero(self.state.displacements.any(axis=1).take(self._nearest_nodes))
        deformed = pose.sensors.copy()
        deformed[moved] += self._displacements(moved)
        self._pinch = self._pinches.update(start, self.proxy.vertices, deformed, self._skin.sensors["normals"])

    def _pinch_gaps(self, vertices: np.ndarray) -> np.ndarray:
        tips = vertices.take(self._pinch_pairs, axis=0)
        return row_norms(tips[:, 0] - tips[:, 1])

    def _solve(
        self, pose: SkinPose, contacts: ClosestPoints, motion: np.ndarray, displacements: np.ndarray, friction: float
    ) -> None:
        """Find the next state, when the collider moves by `motion` (N, 3) at contacts that are displaced by (N, 3)."""
        skin = self._skin
        depths = row_dots(motion, contacts.normals) - contacts.gaps
        takes_load = skin.takes_load.take(contacts.indices)
        rows = np.flatnonzero(takes_load & (depths > -params.SEARCH_MARGIN_MM))
        springs = self._springs(pose, contacts[rows], depths[rows], motion[rows], displacements[rows])
        forces = np.zeros_like(contacts.normals)
        state = self._at_rest
        if len(springs.sensors):
            shift = self.state.jaw_shift.copy()
            jaw = JawSpring(pose.jaw_limits, self._proxy_spring(contacts.indices[rows], depths[rows]))
            responses = solve_springs(skin, springs, friction, jaw, shift)
            forces[rows] = springs.forces[: len(rows)]
            loaded = springs.sensors[springs.forces.any(axis=1)]
            if len(loaded):
                state = replace(
                    state, responses=responses, displacements=responses.sum(axis=0), jaw_shift=shift, loaded=loaded
                )
        is_close = (depths > -params.PUSH_OUT_GAP_MM) | forces.any(axis=1)
        state = replace(
            state,
            close=contacts.indices[is_close],
            close_normals=contacts.normals[is_close],
            unmeasured_depth_mm=float(depths[~takes_load].max(initial=0)),
        )
        self._remember(state, contacts, forces)

    def _springs(
        self, pose: SkinPose, contacts: ClosestPoints, depths: np.ndarray, motion: np.ndarray, displacements: np.ndarray
    ) -> SensorSprings:
        """Return the contacts' springs and then the pinches'. Skin that was pressed is anchored to the collider."""
        skin = self._skin
        pinch = self._pinch
        areas = skin.sensors["areas"].take(contacts.indices)
        forces = self._forces.take(contacts.indices, axis=0)
        slides = forces / (touch.STICKING_STIFFNESS_KPA_PER_MM * areas[:, None])
        slides += motion * forces.any(axis=1, keepdims=True)
        targets = displacements + slides + (depths - row_dots(slides, contacts.normals))[:, None] * contacts.normals
        if not len(pinch.samples):
            return SensorSprings(contacts.indices, contacts.normals, targets, areas, forces)
        zeros = np.zeros((len(pinch.samples), 3), np.float32)
        pinch_areas = skin.sensors["areas"][pinch.samples] * np.maximum(pinch.strengths, 1e-6)
        return SensorSprings(
            np.concatenate([contacts.indices, pinch.samples]),
            np.concatenate([contacts.normals, zeros]),
            np.concatenate([targets, pinch.positions - pose.sensors[pinch.samples]], dtype=np.float32),
            np.concatenate([areas, pinch_areas], dtype=np.float32),
            np.concatenate([forces, zeros]),
        )

    def _proxy_spring(self, sensors: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return `JawSpring.proxy`: a lagging proxy is shared among the sensors (N,) by their depths (N,)."""
        skin = self._skin
        shift = self.state.jaw_shift
        if not self.lag.any():
            return np.zeros((2, len(shift)), np.float32)
        shares = np.maximum(depths, 0) * skin.sensors["areas"][sensors]
        coupling = (
            touch.JAW_PROXY_STIFFNESS_MN_PER_MM * shares / (shares.sum() + 1e-9) * skin.sensors["over_jaw"][sensors]
        )
        directions = skin.sensor_jaw_directions[sensors]
        stiffness = coupling @ np.square(directions).sum(axis=1)
        return np.array([stiffness * shift - coupling @ (self.lag @ directions), stiffness], np.float32)

    def _remember(self, state: ReducedState, contacts: ClosestPoints, forces: np.ndarray) -> None:
        self.state = state
        self._forces.fill(0)
        self._forces[contacts.indices] = forces
        self._pushes.fill(0)
        self._pushes[contacts.indices] = contacts.normals
