"""What the world does to the flesh: weight, wind and inertia, as forces in head space."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.corrective.parallel import windows
from fleshkeys.corrective.posed import Posed
from fleshkeys.physics.wobble import TICK, Oscillator, Wobble
from fleshkeys.portable.lag import HARDEST, LONGEST_PAUSE
from fleshkeys.portable.settings import Settings
from fleshkeys.rig.topology import dots, lengths, unit, vertex_normals
from fleshkeys.tissue.model import TissueModel

GRAVITY = 9.81  # m/s²
AIR = 1.2e-3  # kPa for each (m/s)²: the density of air
AIR_FRICTION = 0.05  # of the impact pressure


class Forces:
    def __init__(self, head: Head, tissue: TissueModel, settings: Settings) -> None:
        self._head, self._tissue, self._settings = head, tissue, settings
        self._down = -GRAVITY * unit(head.features.to_head.linear[2])

    def on(self, posed: Posed) -> np.ndarray | None:
        """The force (N, 3) on each node in mN, or None where there is none at all."""
        frame, settings = posed.frame, self._settings
        forces = [] if posed.lag is None else [posed.lag]
        if settings.gravity:
            gravity = posed.from_world(self._down if frame.gravity is None else frame.gravity)
            forces.append(np.outer(self._tissue.mass, 1000 * settings.gravity * gravity))
        if settings.wind and frame.wind is not None and frame.wind.any():
            wind = posed.from_world(frame.wind if frame.wind.ndim == 1 else frame.wind[self._head.kept])
            forces.append(self._tissue.traction @ (settings.wind * self._drag(posed.pose, wind)))
        return np.sum(forces, axis=0) if forces else None

    def with_inertia(self, poses: Iterable[Posed]) -> Iterator[Posed]:
        """The same poses, each with the force of its lag."""
        if not self._settings.inertia:
            yield from poses
            return
        wobble = None
        for before, (posed, nodes), after in windows(self._driven(poses)):
            time, acceleration = posed.frame.time, np.zeros_like(nodes)
            since = time - before[0].frame.time if before else 0.0
            until = after[0].frame.time - time if after else 0.0
            if wobble is None or not 0 < since <= LONGEST_PAUSE:
                wobble = Wobble(self._oscillator, time)
            elif before and after and 0 < until <= LONGEST_PAUSE:
                since, until = max(since, TICK), max(until, TICK)
                acceleration = ((after[1] - nodes) / until - (nodes - before[1]) / since) * 2 / (since + until)
                acceleration *= (HARDEST / np.maximum(lengths(acceleration), HARDEST))[:, None]
            yield replace(posed, lag=posed.from_world(wobble.force(time, acceleration)))

    def _driven(self, poses: Iterable[Posed]) -> Iterator[tuple[Posed, np.ndarray]]:
        """Each pose with its fitted nodes in the world, at life size."""
        scale = 0.0
        for posed in poses:
            scale = scale or posed.to_world.scale
            yield posed, posed.to_world(self._tissue.fit(posed.pose, posed.jaw)) / scale

    @cached_property
    def _oscillator(self) -> Oscillator:
        return Oscillator(
            self._tissue.shear_stiffness(), self._settings.inertia * self._tissue.mass, self._settings.damping
        )

    def _drag(self, pose: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """Newton's impact pressure on the skin that faces the wind, and a little friction along it: (V, 3) in kPa."""
        normals = vertex_normals(pose, self._head.skin)
        facing = np.maximum(-dots(normals, wind), 0)[:, None]
        along = (wind + facing * normals) * (facing > 0) * lengths(wind)[..., None]
        return AIR * self._head.outer[:, None] * (AIR_FRICTION * along - facing**2 * normals)
