"""A rig with every triangle split into sixteen, on the same surface."""

import numpy as np

ROUNDS = 2


def measure(rig, out):
    given = np.load(rig)
    vertices, triangles, deltas = given["vertices"], given["triangles"], given["shape_deltas"]
    for _ in range(ROUNDS):
        sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
        keys, side = np.unique(sides @ (len(vertices), 1), return_inverse=True)
        first, second = np.divmod(keys, len(vertices))
        corners = np.c_[triangles, len(vertices) + side.reshape(-1, 3)]
        triangles = corners[:, [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]].reshape(-1, 3).astype(np.int32)
        vertices, deltas = (
            np.concatenate([x, (x.take(first, axis=-2) + x.take(second, axis=-2)) / 2], axis=-2)
            for x in (vertices, deltas)
        )
    np.savez(out, vertices=vertices, triangles=triangles, shape_names=given["shape_names"], shape_deltas=deltas)
    return {"vertices": [len(given["vertices"]), len(vertices)]}
