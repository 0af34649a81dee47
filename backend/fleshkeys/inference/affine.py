"""The inverse of a transform in closed form, for what runs in every frame.

In numpy 1.x, which Blender has, `np.linalg.inv` wakes BLAS's threads for a matrix of any size. They then spin for a
tenth of a second, on cores that the solver needs.
"""

import numpy as np


def invert_affine(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a linear map (3, 3), or of an affine one (4, 4). Raises LinAlgError if there is none."""
    (a, b, c), (d, e, f), (g, h, i) = matrix[:3, :3].tolist()
    adjugate = [
        (e * i - f * h, c * h - b * i, b * f - c * e),
        (f * g - d * i, a * i - c * g, c * d - a * f),
        (d * h - e * g, b * g - a * h, a * e - b * d),
    ]
    determinant = a * adjugate[0][0] + b * adjugate[1][0] + c * adjugate[2][0]
    if determinant == 0:
        raise np.linalg.LinAlgError("Singular matrix")
    linear = np.array(adjugate) / determinant
    if len(matrix) == 3:
        return linear
    inverse = np.eye(4)
    inverse[:3, :3] = linear
    inverse[:3, 3] = -linear @ matrix[:3, 3]
    return inverse
