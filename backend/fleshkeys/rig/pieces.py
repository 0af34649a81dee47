"""Split a welded mesh into sheets, and pick the one that is the skin."""

import numpy as np

from fleshkeys.rig.topology import area_normals, components, edge_ids, lengths, sides


def sheets(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sheet label (T,) for each triangle, and the triangles wound as most of their sheet is.

    Triangles join across edges, not at single vertices. Where more than two meet at an edge, as where a strip of
    lashes is welded to a lid, the two largest sheets run on and the others end.
    """
    count = len(triangles)
    area = lengths(area_normals(vertices, triangles))
    edge = edge_ids(triangles)[1]
    plain = np.bincount(edge)[edge] == 2

    def hinges(priority: np.ndarray) -> np.ndarray:
        """The first two sides (H, 2) of each edge that has two or more."""
        order = np.lexsort((-priority, edge))
        starts = np.flatnonzero(np.diff(edge[order], prepend=-1))
        starts = starts[np.diff(starts, append=len(order)) > 1]
        return np.c_[order[starts], order[starts + 1]]

    joined = hinges(np.zeros(len(edge)))
    patch = components(joined[plain[joined[:, 0]]] // 3, count)
    joined = hinges(np.repeat(np.bincount(patch, area)[patch], 3))
    a, b = joined.T // 3
    sheet = components(np.c_[a, b], count)

    # Each triangle appears twice, as given and flipped. Neighbours that agree link like with like.
    start = sides(triangles)[:, 0]
    clash = (start[joined[:, 0]] == start[joined[:, 1]]) * count
    winding = components(np.r_[np.c_[a, b + clash], np.c_[a + count, b + count - clash]], 2 * count)
    support = np.bincount(winding[:count], area, 2 * count)
    flip = support[winding[:count]] < support[winding[count:]]
    return sheet, np.where(flip[:, None], triangles[:, ::-1], triangles)


def busiest_sheet(vertices: np.ndarray, triangles: np.ndarray, sheet: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """The mask (T,) of the sheet that the shapes (K, V, 3) stretch most; with no shapes, of the largest."""
    area = lengths(area_normals(vertices, triangles))
    a, b = triangles[:, 0], triangles[:, 1]
    side = (vertices[a] - vertices[b]).astype(np.float32)
    rest = lengths(side)
    stretched = np.full(len(triangles), 1e-3)
    for delta in deltas:
        stretched += np.abs(lengths(side + delta.take(a, axis=0) - delta.take(b, axis=0)) - rest) > 0.02 * rest
    return sheet == np.bincount(sheet, area * stretched).argmax()
