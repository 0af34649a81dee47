"""An animated collider: its vertex positions in each frame."""

from dataclasses import dataclass

import numpy as np

from fleshkeys.data.collider import Collider
from fleshkeys.data.rig import as_real_array
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.limits import MAX_FRAMES, MAX_POSITIONS
from fleshkeys.runtime.lazy_scipy import cKDTree


@dataclass(frozen=True, eq=False)
class ColliderTake:
    """A `Collider` whose vertices are given for each frame. With a single frame it is static."""

    frames: np.ndarray  # (F, V, 3) float32, in the rig's space
    triangles: np.ndarray
    fingertips: np.ndarray | None = None

    def __post_init__(self) -> None:
        frames = as_real_array(self.frames, np.float32, "The collider's frames")
        if frames.ndim != 3 or frames.shape[2] != 3 or not frames.size:
            raise FleshKeysError(
                f"The collider's frames have shape {frames.shape}. Give an array of shape (F, V, 3) that is not empty."
            )
        if len(frames) > MAX_FRAMES or frames.size > 3 * MAX_POSITIONS:
            raise FleshKeysError(
                f"The collider has more than {MAX_FRAMES:,} frames or {MAX_POSITIONS:,} positions (frames times "
                "vertices). Split the shot, or use a lighter mesh."
            )
        finite = np.isfinite(frames)
        if not finite.all():
            frame, vertex, _ = np.unravel_index(finite.argmin(), finite.shape)
            raise FleshKeysError(f"Vertex {vertex} of the collider is NaN or infinite in frame {frame}. Repair it.")
        first = Collider(frames[0], self.triangles, self.fingertips)
        object.__setattr__(self, "frames", frames)
        object.__setattr__(self, "triangles", first.triangles)
        object.__setattr__(self, "fingertips", first.fingertips)

    def __len__(self) -> int:
        return len(self.frames)

    def at(self, frame: float) -> np.ndarray:
        """Return the vertices (V, 3) at a frame counted from 0, interpolated linearly. The last frame is held."""
        index, fraction = divmod(min(frame, len(self) - 1), 1)
        vertices = self.frames[int(index)].astype(float)
        if not fraction:
            return vertices
        return vertices + fraction * (self.frames[int(index) + 1] - vertices)


def comes_within(take: ColliderTake, distance: float, points: np.ndarray, frames: int) -> bool:
    """Return whether the collider comes within a distance of any of the points (N, 3) in its first `frames` frames.

    This is a conservative broad phase: it tests the collider's AABB, and then each triangle's bounding sphere.
    """
    tree = cKDTree(points)
    low = points.min(axis=0) - distance
    high = points.max(axis=0) + distance
    for vertices in take.frames[:frames]:
        aabbs_overlap = (vertices.max(axis=0) >= low).all() and (vertices.min(axis=0) <= high).all()
        if not aabbs_overlap:
            continue
        corners = vertices[take.triangles].astype(float)
        centres = corners.mean(axis=1)
        radii = distance + row_norms(corners - centres[:, None]).max(axis=1)
        nearest_distance = tree.query(centres, distance_upper_bound=radii.max())[0]
        if (nearest_distance <= radii).any():
            return True
    return False
