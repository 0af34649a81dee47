"""An uneven sheet, and linear maps whose stretch and compression are known."""

import numpy as np

GOLDEN = (1 + 5**0.5) / 2  # the larger singular value of a shear by 1
FORMS = {
    "rigid": (np.eye(3), (0, 0)),
    "pulled": (np.diag([1.3, 1, 1]), (0.3, 0)),
    "pulled and pinched": (np.diag([0.8, 1.25, 1]), (0.25, 0.2)),
    "shrunk": (0.9 * np.eye(3), (0, 0.1)),
    "crushed to a line": (np.diag([0, 1, 1]), (0, 1)),
    "sheared": (np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]), (GOLDEN - 1, 1 - 1 / GOLDEN)),
}


def sheet():
    """Return vertices in the plane z = 0, their quads, and the same as triangles."""
    index = np.arange(25).reshape(5, 5)
    points = np.c_[index.ravel() % 5, index.ravel() // 5] + np.random.default_rng(0).uniform(-0.2, 0.2, (25, 2))
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1).reshape(-1, 4)
    return np.c_[points + 1, np.zeros(25)] / 50, quads, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
