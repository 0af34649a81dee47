"""Signed distances to colliders, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleshkeys import Collider, FleshKeysError
from fleshkeys.collision.collider_queries import ColliderMesh
from fleshkeys.geometry.mesh import row_norms, unit_vectors
from tests.sim.touch.colliders import Y, Z, ball, card, spheres


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(["outward", "inward", "mixed"]), st.booleans(), st.booleans())
def test_a_ball_has_an_inside_however_it_is_wound_split_or_opened(seed, winding, split, opened):
    random = np.random.default_rng(seed)
    vertices, triangles = ball(10)
    if opened:
        triangles = triangles[vertices[triangles, 2].min(axis=1) < 8]
    flipped = random.random(len(triangles)) < {"outward": 0, "inward": 1, "mixed": 0.4}[winding]
    triangles = np.where(flipped[:, None], triangles[:, ::-1], triangles)
    if split:
        vertices = vertices[triangles.ravel()]
        triangles = np.arange(triangles.size).reshape(-1, 3)
    radii = random.choice([6.0, 9.0, 11.0, 14.0], 200)
    positions = unit_vectors(random.normal(size=(200, 3))) * radii[:, None]
    closest = ColliderMesh(vertices, triangles).closest_points(spheres(positions, Z), 8.0)
    assert len(closest) == 200
    assert (closest.gaps[radii > 10] > 0).all()
    low = positions[:, 2] < 2
    assert closest.gaps[low] == pytest.approx(radii[low] - 10, abs=0.2)
    assert row_norms(closest.normals - unit_vectors(positions))[low].max() < 0.25


def test_a_sphere_meets_a_speck_that_would_pass_beside_its_point():
    vertices, triangles = ball(0.1)
    closest = ColliderMesh(vertices + np.array((1.8, 0, 0.6)), triangles).closest_points(
        spheres([(0, 0, 0)], Z, radius=3.0), 5.0
    )
    assert closest.gaps[0] == pytest.approx(np.hypot(1.8, 3.6) - 3.1, abs=0.01)


def test_a_point_keeps_the_side_of_a_sheet_that_it_was_last_on():
    sheet = ColliderMesh(*card())
    assert sheet.closest_points(spheres([(0, 2, 0)], -Y), 8.0).gaps == pytest.approx([2])
    assert sheet.closest_points(spheres([(0, -2, 0)], -Y), 8.0).gaps == pytest.approx([-2])
    assert sheet.closest_points(spheres([(0, -2, 0)], Z, last_push=Y), 8.0).gaps == pytest.approx([-2])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.zeros((3, 2)), [(0, 1, 2)]), "shape"),
        ((np.eye(3), []), "no faces"),
        ((np.eye(3), [(0, 1, 3)]), "vertex 3"),
        ((np.full((3, 3), np.nan), [(0, 1, 2)]), "NaN"),
        ((np.eye(3), [(0, 1, 2)], [(0, 1)]), "rows of 5"),
    ],
)
def test_a_collider_that_cannot_be_used_is_named(arguments, words):
    with pytest.raises(FleshKeysError, match=words):
        Collider(*arguments)


TRIANGLE = np.array([(-20.0, 0, 0), (20, 0, 0), (0, 30, 0)])  # it faces up


@pytest.mark.parametrize(("centre", "nearest"), [((2, 9, 3), (2, 9, 0)), ((3, -2, 3), (3, 0, 0))])
def test_a_ball_meets_a_triangle_between_its_corners_on_its_face_or_its_edge(centre, nearest):
    vertices, triangles = ball(5)
    found = ColliderMesh(vertices + centre, triangles).triangle_contacts(TRIANGLE, np.array([(0, 1, 2)]), 8.0)
    way = np.subtract(nearest, centre)
    assert row_norms(found.barycentric @ TRIANGLE - nearest) < 1.5
    assert found.normals @ unit_vectors(way) > 0.85
    assert (found.depths[0], found.inside_depths[0]) == pytest.approx([5 - row_norms(way)] * 2, abs=0.2)


def test_the_other_finger_of_a_pinch_is_no_part_of_a_triangles_contact():
    vertices, triangles = ball(2)
    centre = TRIANGLE.mean(axis=0)
    both = np.r_[vertices + centre + 1.5 * Z, vertices + centre - 5.5 * Z], np.r_[triangles, triangles + len(vertices)]
    found = ColliderMesh(*both).triangle_contacts(TRIANGLE, np.array([(0, 1, 2)]), 8.0)
    assert found.depths == pytest.approx([0.5], abs=0.1)


def test_the_edge_of_a_card_meets_a_triangle_and_what_lies_beyond_it_does_not():
    vertices, triangles = card(4)

    def depths(height):
        mesh = ColliderMesh(vertices + np.array((0, 10, 100 + height)), triangles)
        return mesh.triangle_contacts(TRIANGLE + 100 * Z, np.array([(0, 1, 2)]), 20.0).depths

    assert depths(2.5) == pytest.approx([1.5])
    assert not len(depths(4.5))
    assert not len(depths(-4.5))
