"""The mirror symmetry of a rig, which its corrector then has by construction.

Each region has a twin on the other side, with the same MLP and the mirrored basis and inputs. So a symmetric pose gets
a symmetric correction, and each simulated pose teaches both sides.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.symmetry import symmetry_plane_distance
from fleshkeys.ml.corrector import parameters
from fleshkeys.ml.corrector.material import material_features
from fleshkeys.ml.parameters import MOVING_SKIN_MM
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.runtime.lazy_scipy import cKDTree

if TYPE_CHECKING:
    from fleshkeys.anatomy.head import Head


@dataclass(frozen=True, eq=False)
class Mirror:
    """A reflection of n points."""

    twins: np.ndarray  # (n,) the point that is nearest to each one's image
    reflection: np.ndarray  # (3, 3) of vectors
    offset: np.ndarray  # (3,) the image of the origin
    distances: np.ndarray  # (n,) signed, from the plane of symmetry, mm

    def of_points(self, points: np.ndarray) -> np.ndarray:
        """Return the images of any points (..., 3)."""
        return points @ self.reflection + self.offset

    def of_field(self, vectors: np.ndarray) -> np.ndarray:
        """Return the mirror image of vectors (..., n, 3), one at each point."""
        return vectors.take(self.twins, axis=-2) @ self.reflection

    def among(self, points: np.ndarray) -> "Mirror":
        """Return the mirror of some of the points (m,). One whose twin is left out is its own."""
        places = np.full(len(self.twins), -1)
        places[points] = np.arange(len(points))
        twins = places[self.twins[points]]
        return replace(self, twins=np.where(twins < 0, places[points], twins), distances=self.distances[points])


def find_mirror(head: "Head", setup: FaceSetup) -> Mirror | None:
    """Return the mirror of the head's vertices, or None unless its neutral and its material are symmetric."""
    rest = head.vertices
    travel = row_norms(head.deltas).sum(axis=0)  # which tells apart lips that meet at rest
    is_face = head.on_skin & (travel > MOVING_SKIN_MM)
    distances = symmetry_plane_distance(rest, head.normals, np.flatnonzero(is_face & head.outer))
    *gradient, at_origin = np.linalg.lstsq(np.c_[rest, np.ones(len(rest))], distances, rcond=None)[0]
    step = -2 * np.array(gradient) / np.square(gradient).sum()  # to a point's image, for each unit of its distance
    keys = np.c_[rest, parameters.MIRROR_TRAVEL_WEIGHT * travel, parameters.MIRROR_TOLERANCE_MM * head.on_skin]
    errors, twins = cKDTree(keys).query(keys + np.outer(distances, (*step, 0, 0)))
    reflection = np.eye(3) + np.outer(gradient, step)
    mirror = Mirror(twins, reflection.astype(np.float32), at_origin * step, distances)

    material = material_features(setup, distances, lambda values: values[head.rig_indices])
    is_paired = (errors < parameters.MIRROR_TOLERANCE_MM) & np.isclose(material, material[twins], atol=0.01).all(axis=1)
    is_symmetric = not setup.skull and is_face.any() and is_paired[is_face].mean() > parameters.MIRROR_MIN_FRACTION
    return mirror if is_symmetric else None
