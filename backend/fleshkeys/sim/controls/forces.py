"""External forces on the lattice's nodes, in head space: gravity, aerodynamic drag and that of `inertia`."""

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.geometry.mesh import row_dots, row_norms, unit_vectors, vertex_normals
from fleshkeys.protocol.settings import Settings
from fleshkeys.sim import parameters
from fleshkeys.sim.head_space import HeadSpacePose
from fleshkeys.sim.tissue.model import TissueModel

MILLINEWTONS_PER_NEWTON = 1000


class ExternalForces:
    """The forces that the settings turn on."""

    def __init__(self, head: Head, tissue: TissueModel, settings: Settings) -> None:
        self.are_always_on = bool(settings.inertia or settings.gravity)  # unlike wind, which comes with a frame
        self._head = head
        self._tissue = tissue
        self._settings = settings
        self._default_gravity = -parameters.GRAVITY_M_PER_S2 * unit_vectors(head.features.to_head.linear[2])

    def may_act(self, posed: HeadSpacePose) -> bool:
        """Return whether the settings or the frame's wind call for the forward simulation."""
        return self.are_always_on or self._has_wind(posed)

    def nodal_forces(self, posed: HeadSpacePose) -> np.ndarray | None:
        """Return the force (N, 3) on each node in mN, or None if no force acts in this frame."""
        frame = posed.frame
        settings = self._settings
        forces = []
        if posed.inertial_forces is not None:
            forces.append(posed.inertial_forces)
        if settings.gravity:
            gravity = posed.rotate_from_world(self._default_gravity if frame.gravity is None else frame.gravity)
            forces.append(np.outer(self._tissue.mass, MILLINEWTONS_PER_NEWTON * settings.gravity * gravity))
        if frame.wind is not None and self._has_wind(posed):
            wind = frame.wind if frame.wind.ndim == 1 else frame.wind[self._head.rig_indices]
            traction = self._wind_traction(posed.pose, posed.rotate_from_world(wind))
            forces.append(self._tissue.traction_matrix @ (settings.wind * traction))
        return sum(forces[1:], forces[0]) if forces else None

    def _has_wind(self, posed: HeadSpacePose) -> bool:
        wind = posed.frame.wind
        return bool(self._settings.wind and wind is not None and wind.any())

    def _wind_traction(self, pose: np.ndarray, wind: np.ndarray) -> np.ndarray:
        """Return the traction (V, 3) in kPa of wind (3,) or (V, 3) in m/s on the outer skin that faces it.

        It is Newton's impact pressure along the normal, and a little friction along the skin.
        """
        normals = vertex_normals(pose, self._head.skin)
        normal_speed = np.maximum(-row_dots(normals, wind), 0)[:, None]
        tangential_velocity = (wind + normal_speed * normals) * (normal_speed > 0)
        friction = parameters.AIR_FRICTION_COEFFICIENT * (tangential_velocity * row_norms(wind)[..., None])
        pressure = normal_speed**2 * normals
        return parameters.AIR_DENSITY_KPA_S2_PER_M2 * self._head.outer[:, None] * (friction - pressure)
