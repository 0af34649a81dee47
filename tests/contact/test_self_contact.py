"""Contact on balls, where the right answer is known."""

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from fleshkeys.contact.broad import ring_clusters
from fleshkeys.contact.compliance import Compliance, Push
from fleshkeys.contact.contacts import Contacts
from fleshkeys.contact.creases import Creases
from fleshkeys.contact.crossings import Detector
from fleshkeys.contact.eyeballs import LID_MM, MAP_SIZE, LidContact
from fleshkeys.contact.ledger import Ledger
from fleshkeys.contact.self_contact import GIVE_MM, SelfContact
from fleshkeys.contact.surface import Surface
from fleshkeys.physics.runtime import on_device, wp
from fleshkeys.rig.topology import lengths, unit
from tests.meshes import crossings
from tests.physics.blocks import every_device

BALL = trimesh.creation.icosphere(3, 10.0)
POINTS, FACES = np.array(BALL.vertices), np.array(BALL.faces)
COUNT = len(POINTS)
BOTH = np.r_[FACES, FACES + COUNT]
UPPER = np.arange(2 * COUNT) >= COUNT
RAISE = np.outer(UPPER, (0, 0, 1.0))


def two_balls(gap):
    return np.r_[POINTS, Rotation.from_rotvec((0.3, 0.2, 0.1)).apply(POINTS)] + (20 + gap) * RAISE


def contact_between(rest, hard=False, probes=None, device="cpu"):
    probes = 8 * RAISE[None] if probes is None else probes
    skin, teeth = (FACES + COUNT, FACES) if hard else (BOTH, BOTH[:0])
    everywhere = np.ones(2 * COUNT, bool)
    return SelfContact(rest, skin, teeth, probes, 0 * rest, everywhere, ~everywhere, device=device)


def cleared(contact, x):
    return contact.clear(x, x, contact.seal(x))


def as_set(found):
    return set(map(tuple, np.c_[np.sort(found[:, :2]), np.sort(found[:, 2:])].tolist()))


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_the_detector_finds_what_a_plain_search_finds(seed):
    random = np.random.default_rng(seed)
    rest = two_balls(2.0)
    detector = Detector(Surface(BOTH, BOTH[:0], [rest]))
    x = rest - random.uniform(3, 9) * RAISE + 1.5 * np.sin(rest @ random.normal(size=(3, 3)) / 2)
    x = x.astype(np.float32)
    found = detector.find(x)
    assert len(found) == len(as_set(found))
    assert as_set(found) == crossings(x.astype(float), BOTH)
    x[lengths(x - x[random.integers(len(x))]) < 6] += random.normal(size=3).astype(np.float32)
    assert as_set(detector.find(x, everywhere=False)) == crossings(x.astype(float), BOTH)


@every_device
@pytest.mark.parametrize("depth", [0.3, 2.0, 4.0])
def test_two_balls_flatten_against_each_other_by_half_the_overlap(depth, device):
    x = two_balls(-depth)
    y, left = cleared(contact_between(two_balls(2.0), device=device), x)
    assert crossings(x, BOTH)
    assert not len(left)
    assert not crossings(y.astype(float), BOTH)
    axis = lengths(x[:, :2]) < 1.5
    assert y[axis & ~UPPER, 2].max() == pytest.approx(10 - depth / 2, abs=0.35)
    assert y[axis & UPPER, 2].min() == pytest.approx(10 - depth / 2, abs=0.35)
    far = np.abs(x[:, 2] - 10) > 12
    assert np.array_equal(y[far], x[far].astype(np.float32))


@every_device
def test_a_very_fine_mesh_is_parted_as_smoothly_as_a_coarse_one(device):
    """Balls of 2.5 mm with edges of 0.2 mm. The dent reaches far more rings than the skin's own give does."""
    fine = trimesh.creation.icosphere(4, 2.5)
    points, count = np.array(fine.vertices), len(fine.vertices)
    skin, raised = np.r_[fine.faces, fine.faces + count], np.outer(np.arange(2 * count) >= count, (0, 0, 1.0))
    rest, everywhere = np.r_[points, points[:, [1, 2, 0]]] + 6 * raised, np.ones(2 * count, bool)
    contact = SelfContact(rest, skin, skin[:0], 2 * raised[None], 0 * rest, everywhere, ~everywhere, device=device)
    x = rest - 1.4 * raised
    y, left = cleared(contact, x)
    assert not len(left)
    assert lengths(y - x).max() < 0.5
    assert lengths(y - x)[:count][np.abs(points[:, 2] - 1.2) < 0.1].mean() > 0.01


def test_rounding_makes_no_crossings_in_a_flat_sheet():
    flat = np.c_[np.random.default_rng(0).random((3000, 2)) * 10, np.zeros(3000)]
    x, triangles = Rotation.from_rotvec((0.7, 0.5, 0.3)).apply(flat) + 120, Delaunay(flat[:, :2]).simplices
    assert not len(Detector(Surface(triangles, triangles[:0], [x])).find(x))


def test_the_flesh_is_told_the_depth_of_the_overlap():
    x = two_balls(-3.0)
    contacts = contact_between(two_balls(2.0)).deep(x)
    assert contacts.depths(x).max() == pytest.approx(3.0 - GIVE_MM, abs=0.15)
    assert (contacts.normals[:, 2] * np.where(UPPER[contacts.vertices[:, 0]], 1, -1) > 0.9).all()


@every_device
def test_a_hard_ball_does_not_give(device):
    x = two_balls(-2.0)
    y, left = cleared(contact_between(two_balls(2.0), hard=True, device=device), x)
    assert not len(left)
    assert np.array_equal(y[~UPPER], x[~UPPER].astype(np.float32))
    assert not crossings(y.astype(float), BOTH)


def test_a_rest_pose_that_crosses_is_parted_by_the_shape_that_opens_it():
    rest = two_balls(-1.0)
    assert not crossings(cleared(contact_between(rest), rest)[0].astype(float), BOTH)


def test_a_rest_pose_that_no_shape_parts_is_untangled_if_one_slides_it():
    rest = two_balls(-0.6)
    contact = contact_between(rest, probes=np.outer(UPPER, (1.5, 0, 0))[None])
    assert not crossings(contact.parted.astype(float), BOTH)
    assert not crossings(cleared(contact, rest)[0].astype(float), BOTH)


def test_a_crossing_that_no_shape_opens_is_the_artists():
    rest = two_balls(-1.0)
    y, left = cleared(contact_between(rest, probes=np.ones((1, *rest.shape))), rest)
    assert not len(left)
    assert np.abs(y - rest).max() < 1e-5


def lift(vertex, height):
    contacts = Contacts.blank(1)
    contacts.vertices[:], contacts.weights[0, 0] = vertex, 1
    contacts.normals[0], contacts.floors[0] = unit(POINTS[vertex]), 10 + height
    return contacts


@every_device
@pytest.mark.parametrize(("strongest", "height"), [(np.inf, 1.0), (0.25, 0.25)])
def test_one_contact_raises_a_smooth_bump_as_far_as_its_force_allows(strongest, height, device):
    push = Push(Compliance(POINTS, FACES, np.ones(COUNT, bool), device), on_device(0 * POINTS, wp.vec3, device))
    push.start(POINTS)
    push.ledger.add(lift(100, 1.0), strongest)
    assert push.solve()
    moved, distance = lengths(push.pose() - POINTS), lengths(POINTS - POINTS[100])
    assert moved[100] == pytest.approx(height, abs=0.01)
    assert moved[(distance > 0) & (distance < 1.7)].min() > 0.5 * height
    assert moved[distance > 7].max() < 1e-5


def test_a_new_crease_is_opened_and_the_artists_is_left():
    def hinge(degrees):
        angle = np.radians(degrees)
        return np.array([(0, 0, 0), (0, 2, 0), (1, 1, 0), (np.cos(angle), 1, np.sin(angle))])

    def opening(made, pushed):
        ledger, poses = Ledger(), (on_device(hinge(angle), wp.vec3) for angle in (made, pushed))
        Creases(np.array([(0, 1, 2), (1, 0, 3)])).open(ledger, *poses, 0.0, 1.0)
        return ledger.take()

    chords = 2 * np.sin(np.radians([40, 10]))
    assert opening(150, 20).depths(hinge(20))[0] == pytest.approx(chords[0] - chords[1], abs=1e-4)
    assert not len(opening(20, 20))
    assert not len(opening(150, 90))


def test_a_lid_is_kept_outside_the_eyeball_unless_it_was_sunk_at_rest():
    lid = np.array([(0, -11.0, 0), (0, -6.4, 6.4)])  # 1 mm over the ball, and 0.95 mm inside it
    rest = np.r_[POINTS, lid]
    contact = LidContact(rest, np.arange(len(rest)) >= COUNT, np.arange(COUNT), np.zeros(3), np.full(MAP_SIZE**2, 10.0))
    assert not len(contact.contacts(rest))
    x = rest + np.array((0, -2, 0)) * (np.arange(len(rest)) < COUNT)[:, None]  # the eye bulges
    contacts = contact.contacts(x)
    assert contacts.vertices[:, 0].tolist() == [COUNT, COUNT + 1]
    assert contacts.depths(x)[0] == pytest.approx(1 + LID_MM, abs=1e-3)
    assert contacts.depths(x)[1] == pytest.approx(np.hypot(6.4, 6.4) - 0.3 - np.hypot(4.4, 6.4), abs=1e-3)


@pytest.mark.parametrize("rings", [1, 3])
def test_ring_clusters_cover_the_members_and_are_a_few_links_wide(rings):
    links, members = np.c_[np.arange(199), np.arange(1, 200)], np.arange(203) < 201
    clusters = ring_clusters(links, members, rings)
    sizes = np.bincount(clusters[:200])
    assert (clusters[201:] == -1).all() and clusters[200] == len(sizes)
    assert (np.diff(clusters[:200]) >= 0).all() and rings < sizes.mean() and sizes.max() <= 2 * rings + 1
