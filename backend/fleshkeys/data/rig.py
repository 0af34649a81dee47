"""A blendshape rig: a neutral mesh, and shapes that are added to it linearly."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.limits import check_rig_size


@dataclass(frozen=True, eq=False)
class Rig:
    """A triangle mesh with linear shapes, in any units, orientation and vertex order.

    The arrays are checked and converted to the types below. A rig that cannot be used raises FleshKeysError.
    """

    vertices: np.ndarray  # (V, 3) float64
    triangles: np.ndarray  # (T, 3) int32
    shape_names: tuple[str, ...] = ()
    shape_deltas: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3), np.float32))  # (K, V, 3) float32

    def __post_init__(self) -> None:
        vertices = as_real_array(self.vertices, np.float64, "The rig's vertices")
        if vertices.ndim != 2 or vertices.shape[1] != 3:
            raise FleshKeysError(f"The rig's vertices have shape {vertices.shape}. Give an array of shape (V, 3).")
        triangles = _checked_triangles(self.triangles, len(vertices))
        names = tuple(map(str, self.shape_names))
        check_rig_size(len(vertices), len(triangles), len(names))
        finite = np.isfinite(vertices).all(axis=1)
        if not finite.all():
            raise FleshKeysError(f"Vertex {finite.argmin()} of the rig is NaN or infinite. Move or delete it.")
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "triangles", triangles)
        object.__setattr__(self, "shape_names", names)
        object.__setattr__(self, "shape_deltas", _checked_deltas(self.shape_deltas, names, len(vertices)))

    def with_shapes(self, indices: list[int]) -> "Rig":
        """Return the rig with only these of its shapes."""
        names = tuple(self.shape_names[index] for index in indices)
        return Rig(self.vertices, self.triangles, names, self.shape_deltas[indices])

    def pose(self, weights: np.ndarray) -> np.ndarray:
        """Return the vertices (V, 3) of the linear blend, given one weight (K,) for each shape."""
        weights = as_real_array(weights, np.float32, "The weights")
        if weights.shape[-1:] != (len(self.shape_names),) or not np.isfinite(weights).all():
            raise FleshKeysError(f"The rig has {len(self.shape_names)} shapes. Give one finite weight for each.")
        return self.vertices + np.tensordot(weights, self.shape_deltas, 1)


def as_real_array(given: ArrayLike, dtype: DTypeLike, what: str) -> np.ndarray:
    """Convert to a contiguous array of real numbers, or raise FleshKeysError with a message that starts with `what`."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise FleshKeysError(f"{what} are not an array of real numbers. Give numbers, in rows of equal length.")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(array, dtype, order="C")


def are_indices(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the mask of the values that are whole numbers in `range(start, stop)`."""
    return (values >= start) & (values < stop) & (values == np.floor(values))


def _checked_triangles(values: ArrayLike, vertex_count: int) -> np.ndarray:
    """Return the triangles (T, 3) as int32, or raise FleshKeysError."""
    triangles = as_real_array(values, np.float64, "The rig's triangles")
    if triangles.size == 0:
        raise FleshKeysError("The rig has no faces. Give a surface, not loose points or edges.")
    if triangles.ndim != 2 or triangles.shape[1] != 3:
        raise FleshKeysError(f"The rig's triangles have shape {triangles.shape}. Triangulate them to shape (T, 3).")
    valid = are_indices(triangles, 0, vertex_count)
    if not valid.all():
        raise FleshKeysError(
            f"Triangle {valid.all(1).argmin()} uses vertex {triangles[~valid][0]:.10g}, but the rig has "
            f"{vertex_count} vertices. Give whole indices, counted from 0."
        )
    return triangles.astype(np.int32)


def _checked_deltas(values: ArrayLike, names: tuple[str, ...], vertex_count: int) -> np.ndarray:
    """Return the deltas (K, V, 3) as float32, or raise FleshKeysError. The names must be unique."""
    deltas = as_real_array(values, np.float32, "The rig's shape deltas")
    expected = (len(names), vertex_count, 3)
    if not names and deltas.size == 0:
        return np.zeros(expected, np.float32)
    if deltas.shape != expected:
        raise FleshKeysError(
            f"The rig's shape deltas have shape {deltas.shape}, not {expected}. "
            "Give one offset for each shape name and vertex."
        )
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise FleshKeysError(f"The rig has {uses} shapes named {name!r}. Give each shape a name of its own.")
    for name, delta in zip(names, deltas, strict=True):
        finite = np.isfinite(delta)
        if not finite.all():
            raise FleshKeysError(
                f"Shape {name!r} is NaN or infinite at vertex {finite.all(1).argmin()}. Repair or remove that shape."
            )
    return deltas
