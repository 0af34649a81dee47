"""One collider on one head, frame after frame. A frame has these stages:

1. The collider moves through the lattice's flesh (`substepping`).
2. The jaw and the finger pads give way to the forces, and the flesh follows, until they balance (`jaw`, `finger_pads`).
3. The lattice's displacement is carried to the vertices, which may lag behind it (`wobble`).
4. The skin's own triangles are pushed out of the collider and of each other (`correction_pass`, `lip_seal`).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fleshkeys.data.collider import Collider
from fleshkeys.data.fingertips import find_fingertips
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.sim.contact.solver import NO_CONSTRAINTS, ContactResult
from fleshkeys.sim.touch.correction_pass import NearSkin, penetration_depth
from fleshkeys.sim.touch.finger_pads import FingerPads
from fleshkeys.sim.touch.haptic_proxy import is_proxy_stuck
from fleshkeys.sim.touch.model import TouchModel
from fleshkeys.sim.touch.parameters import (
    MAX_LEFT_DEPTH_MM,
    MAX_YIELD_ROUNDS,
    NEGLIGIBLE_DEPTH_MM,
    SEAL_CONTACT_FADE_MM,
    SETTLED_YIELD_MM,
    SUBSTEP_MM,
)
from fleshkeys.sim.touch.substepping import ColliderSubstepper, TouchFrame
from fleshkeys.sim.touch.wobble import Wobble


@dataclass(frozen=True, eq=False)
class TouchResult:
    frame: TouchFrame  # With its jaw pushed and its finger pads flattened.
    skin: np.ndarray  # (V, 3)
    contact_result: ContactResult | None = None  # If anything was moved.
    penetration_before_mm: float = 0.0
    penetration_after_mm: float = 0.0
    too_deep_mm: float = 0.0  # How much deeper the collider is than the flesh can yield, or the skin get clear.


class TouchSimulation:
    """The `collider` is in head space. `friction` and `finger_pads` are the settings."""

    def __init__(
        self, model: TouchModel, collider: Collider, friction: float, finger_pads: float, wobble: Wobble | None
    ) -> None:
        self._model = model
        self._wobble = wobble
        mesh = collider.vertices, collider.triangles
        pinching = find_fingertips(*mesh) if collider.fingertips is None else collider.fingertips
        with_pads = find_fingertips(*mesh) if finger_pads and not len(pinching) else pinching
        self._substepper = ColliderSubstepper(model, *mesh, pinching, friction)
        self._pads = FingerPads(*mesh, with_pads, finger_pads)
        self.reset()

    def reset(self) -> None:
        """Drop the history, so that the next result depends on its own frame alone."""
        self._substepper.reset()
        self._last: tuple[TouchFrame, TouchResult] | None = None
        self._jaw_shift = np.zeros(len(self._model.jaw_shapes))
        self._pad_compressions = np.zeros((len(self._pads), 3))
        if self._wobble:
            self._wobble.reset()

    def advance(self, given: TouchFrame, elapsed: float) -> TouchResult:
        """Move the face and the collider on to a frame that is some seconds later, and return the touched skin."""
        if self._last and not elapsed:
            last, result = self._last
            if last.pose is given.pose and np.array_equal(last.collider, given.collider):
                return result  # Showing a frame again must not let its friction relax.
        substepper = self._substepper
        frame = self._reach(given)
        if is_proxy_stuck(substepper.proxy.vertices, substepper.proxy_offsets):
            substepper.reset()
            self._jaw_shift[:] = 0
            frame = self._reach(given)
        substepper.settle(frame)
        self._last = given, self._correct(given, frame, elapsed)
        return self._last[1]

    def _reach(self, given: TouchFrame) -> TouchFrame:
        """Move on to a frame, and return it as it is once the jaw and the pads have given way."""
        jaw = self._model.jaw_shapes
        substepper = self._substepper
        if self._jaw_shift.any():
            self._jaw_shift = np.clip(self._jaw_shift, *jaw.limits(given.pose.skin))
        relaxation = 1.0
        last_step = None
        for remaining in reversed(range(MAX_YIELD_ROUNDS)):
            collider = self._pads.flatten(given.collider, self._pad_compressions)
            frame = TouchFrame(given.pose.with_jaw_shifted(self._jaw_shift), collider)
            substepper.advance(frame)

            loads = substepper.deformation.loads
            loaded = self._loaded_points(frame)
            shift = jaw.balance(self._jaw_shift, given.pose.skin, loads, substepper.lags_at(loads.samples))
            compressions = self._pads.balance(self._pad_compressions, substepper.proxy.vertices, loaded, loads)
            step = np.concatenate([shift - self._jaw_shift, (compressions - self._pad_compressions).ravel()])
            length = np.abs(step).max(initial=0)
            if last_step is not None and step @ last_step < 0:
                relaxation /= 2
            returns_to_rest = length > 0 and not len(loaded) and relaxation == 1
            if not remaining or (relaxation * length < SETTLED_YIELD_MM and not returns_to_rest):
                break
            kept = 1 - min(relaxation, SUBSTEP_MM / length)
            self._jaw_shift = shift + kept * (self._jaw_shift - shift)
            self._pad_compressions = compressions + kept * (self._pad_compressions - compressions)
            last_step = step
        return frame

    def _loaded_points(self, frame: TouchFrame) -> np.ndarray:
        """Return where the samples (N, 3) are that the collider pushes or holds."""
        deformation = self._substepper.deformation
        samples = deformation.loads.samples
        return frame.pose.samples[samples] + deformation.displacements[samples]

    def _correct(self, given: TouchFrame, frame: TouchFrame, elapsed: float) -> TouchResult:
        """Carry the deformation to the vertices, and push them out of the proxy and of each other."""
        model = self._model
        substepper = self._substepper
        pose = frame.pose
        displacements = self._displacements(frame)
        lags = np.zeros_like(displacements)
        if self._wobble:
            lags = self._wobble.advance(elapsed, pose.skin, displacements, self._loaded_points(frame))
        if not len(substepper.near_samples) and pose is given.pose and not lags.any():
            return TouchResult(frame, pose.skin)

        near_samples = substepper.near_samples
        ties = NO_CONSTRAINTS
        if model.lip_seal.is_touched(near_samples):
            lips = substepper.narrow_phase(pose.samples, pose.normals, SEAL_CONTACT_FADE_MM[0], model.lip_seal.samples)
            near_samples = np.union1d(near_samples, lips.indices)
            ties = model.lip_seal.constraints(lips, pose.skin)
        near = model.correction_pass.near_skin(near_samples, partial(substepper.spheres, pose.samples, pose.normals))
        push_out = partial(model.correction_pass.push_out, substepper.proxy, near, ties=ties)
        pushed, query = push_out(pose.skin + displacements + lags)
        if not substepper.deformation.is_active and np.array_equal(pushed, given.pose.skin):
            return TouchResult(frame, given.pose.skin)
        if substepper.deformation.is_active and not len(substepper.self_contacts):
            # Seldom does skin begin to meet itself, so the search that the contact solve needs anyway serves.
            substepper.self_contacts = model.contact.self_contacts(pushed)
            if len(substepper.self_contacts):
                substepper.settle(frame)
                pushed, query = push_out(pose.skin + self._displacements(frame) + lags)

        return self._measure(given, frame, near, model.contact.solve_with_collider(pushed, query))

    def _displacements(self, frame: TouchFrame) -> np.ndarray:
        """Return how the lattice moves the vertices (V, 3), with its cells hidden."""
        deformation = self._substepper.deformation
        if not deformation.is_active:
            return np.zeros_like(frame.pose.skin)
        return self._model.correction_pass.smooth(deformation.vertex_displacements())

    def _measure(self, given: TouchFrame, frame: TouchFrame, near: NearSkin, contact: ContactResult) -> TouchResult:
        """Return the result. Its depths are against the collider itself, not against its proxy."""
        proxy = self._substepper.proxy
        at_proxy = proxy.vertices.copy()
        proxy.move(given.collider)
        before = penetration_depth(proxy, near, given.pose.skin)
        proxy.move(frame.collider)
        after = penetration_depth(proxy, near, contact.vertices)
        proxy.move(at_proxy)
        lag = float(row_norms(self._substepper.proxy_offsets).max())
        too_deep = after if after > MAX_LEFT_DEPTH_MM else 0.0
        if lag > NEGLIGIBLE_DEPTH_MM:
            too_deep = lag
        return TouchResult(frame, contact.vertices, contact, before, after, too_deep)
