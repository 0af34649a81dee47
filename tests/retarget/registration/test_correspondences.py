"""Closest points on triangles."""

import numpy as np
from trimesh.triangles import closest_point

from fleshkeys.retarget.registration.correspondences import project_onto_triangles


def test_projections_agree_with_trimesh_on_faces_edges_and_corners():
    random = np.random.default_rng(0)
    corners = random.normal(size=(500, 3, 3))
    points = random.normal(size=(500, 3))
    barycentric = project_onto_triangles(corners, points)
    assert set(np.count_nonzero(barycentric, axis=1)) == {1, 2, 3}
    assert np.allclose(np.einsum("nc,ncd->nd", barycentric, corners), closest_point(corners, points))
