"""What a close-up of the built-in head shows, as it is and with a cartoon's proportions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from fleshkeys import Face, Rig
from fleshkeys.collision import intersections
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.geometry.mesh import index_mask, row_norms, unique_edges
from fleshkeys.geometry.raycast import cast_rays
from fleshkeys.jobs.common.simulation_report import SimulationReport
from fleshkeys.sim import parameters
from tests.meshes import posed, reference_intersections

MIRROR = np.array((-1.0, 1.0, 1.0))
RAMPS = {
    "closed": {"jawOpen": 0.1, "mouthClose": 0.4, "mouthPucker": 0.5},
    "squeezed": {f"eye{shape}{side}": 1.0 for shape in ("Blink", "Squint") for side in ("Left", "Right")},
}


def part(rig, name):
    return rig.triangles[index_mask(builtin_parts()[name], len(rig.vertices))[rig.triangles[:, 0]]]


def cartoon(head):
    """A wide, flat face whose mouth is half as large again."""
    mouth = head.vertices[builtin_parts()["upper_teeth"]].mean(axis=0) * (0, 1, 1) - (0, 0.02, 0.005)

    def warp(x):
        x = x + 0.5 * (x - mouth) * np.exp(-((row_norms(x - mouth) / 0.04) ** 2))[..., None]
        return x * (1.2, 0.85, 0.9)

    rest = warp(head.vertices)
    return Rig(rest, head.triangles, head.shape_names, warp(head.vertices + head.shape_deltas) - rest)


@pytest.fixture(scope="module")
def face(head):
    return Face(head)


@pytest.fixture(scope="module", params=["human", "cartoon"])
def any_face(request, face, head):
    return face if request.param == "human" else Face(cartoon(head))


def slit_mm2(face, pose, result, landmark):
    """The area, seen from the front, through which one looks 12 mm deeper than in the pose."""
    u, v = np.mgrid[-30:30:0.25, -12:12:0.1].reshape(2, -1)
    origins = face.landmarks[landmark] * 1000 + np.c_[u, np.full_like(u, -100), v]
    skin = part(face.rig, "skin")
    forward = np.tile((0, 1.0, 0), (len(u), 1))
    before, after = (cast_rays(x * 1000, skin, origins, forward) for x in (pose, result))
    return np.count_nonzero(after > before + 12) * 0.25 * 0.1


@pytest.mark.parametrize("name", RAMPS)
def test_a_ramp_is_clean_shut_symmetric_and_smooth(any_face, name):
    rig = any_face.rig
    ramp = [{shape: fraction * weight for shape, weight in RAMPS[name].items()} for fraction in np.linspace(0, 1, 11)]
    poses = np.array([posed(rig, **weights) for weights in ramp])
    results = np.array([result.vertices for result in any_face.play(poses)])
    assert reference_intersections(poses[-1], part(rig, "skin"))
    assert not reference_intersections(results[-1], part(rig, "skin"))
    assert slit_mm2(any_face, poses[-1], results[-1], "mouth" if name == "closed" else "left_eye") < 1.5

    visible = any_face._head.outer[any_face._head.welded_indices]
    opened = rig.vertices + 0.02 * rig.shape_deltas.sum(axis=0)
    mirror_vertex = cKDTree(opened).query(opened * MIRROR)[1]
    corrections = (results - poses) * 1000
    assert row_norms(corrections - corrections[:, mirror_vertex] * MIRROR)[:, visible].max() < 0.4
    assert row_norms(np.diff(results, 2, axis=0))[:, visible].max() < 1.2 * row_norms(poses[1] - poses[0]).max()


def test_without_adhesion_contact_prises_the_lips_open(face, monkeypatch):
    pose = posed(face.rig, jawOpen=0.2, mouthClose=0.6)
    shut = slit_mm2(face, pose, face.correct(pose).vertices, "mouth")
    monkeypatch.setattr(parameters, "ADHESION_MN_PER_MM", 1e-6)
    assert shut < 0.1 < 0.3 < slit_mm2(face, pose, Face(face.rig, cache=False).correct(pose).vertices, "mouth")


def test_a_lip_posed_right_through_the_other_stops_there_pressed(face, head):
    pose = posed(head, mouthClose=1.0)
    result = face.correct(pose)
    assert result.figures.crossings_after == 0
    assert not reference_intersections(result.vertices, part(head, "skin"))
    lips = row_norms(head.vertices - face.landmarks["mouth"]) < 0.012
    assert row_norms(pose - head.vertices)[lips].max() > 0.025
    assert 0.001 < row_norms(result.vertices - head.vertices)[lips].max() < 0.006


def test_a_shape_that_yields_at_the_lids_still_moves_what_is_far_from_them(face, head):
    from_eye = head.vertices - face.landmarks["left_eye"]
    far = (from_eye[:, 0] > 0) & (from_eye[:, 1] > 0.12) & (from_eye[:, 2] > 0)
    deltas = head.shape_deltas.copy()
    deltas[head.shape_names.index("eyeSquintLeft"), far, 2] += 0.005
    rig = replace(head, shape_deltas=deltas)
    pose = posed(rig, **RAMPS["squeezed"])
    moved = row_norms(Face(rig).correct(pose).vertices - pose) * 1000
    assert moved.max() > 1
    assert moved[far].max() < 0.01


def test_lashes_keep_their_form(face, head):
    pose = posed(head, **RAMPS["squeezed"])
    edges = unique_edges(part(head, "lashes"))
    result = face.correct(pose).vertices
    assert row_norms(result - pose)[edges].mean() > 0.0003  # lashes that were left behind would keep their form too
    rest, before, after = (row_norms(x[edges[:, 0]] - x[edges[:, 1]]) for x in (head.vertices, pose, result))
    assert np.percentile(np.abs(after - before) / rest, 95) < 0.1


def test_lips_stay_out_of_the_teeth(face, head):
    pose = posed(head, mouthRollLower=1.0, mouthRollUpper=1.0)
    result = face.correct(pose)
    assert result.figures.hard_crossings_before > 10
    assert result.figures.hard_crossings_after == result.figures.crossings_after == 0


def test_lips_that_are_pushed_past_the_backs_of_the_teeth_are_sent_forward(face):
    rest = face._head.vertices
    pushed = rest + np.outer(face._head.on_skin * np.exp(-((row_norms(rest) / 20) ** 2)), (0, 14, 0))
    found = face._pipeline.contact.intersections
    contacts = found.outward_constraints(found.find(pushed).solvable_hard, 0.25, 0.02).contacts
    on_skin = np.sum(contacts.weights * face._head.on_skin[contacts.vertices], axis=1)
    in_teeth = ~found._on_tongue[contacts.vertices].any(axis=1)
    assert in_teeth.sum() > 100
    assert (on_skin * contacts.normals[:, 1])[in_teeth].max() < 0.2


def test_the_tongue_slides_over_the_lip_and_both_deform(face, head):
    pose = posed(head, jawOpen=0.25, tongueOut=1.0)
    result = face.correct(pose).vertices
    tongue = part(head, "tongue")
    front = tongue[pose[tongue, 1].max(axis=1) < face.landmarks["mouth"][1] + 0.012]
    assert reference_intersections(pose, front, part(head, "skin"))
    assert not reference_intersections(result, front, part(head, "skin"))
    moved = row_norms(result - pose) * 1000
    assert 0.2 < moved[builtin_parts()["tongue"]].max() < 4
    assert moved[builtin_parts()["skin"]].max() > 0.1


def test_a_lid_that_is_pushed_into_the_eye_stays_on_it(face, head):
    eye = face.landmarks["left_eye"]
    skin = index_mask(builtin_parts()["skin"], len(head.vertices))
    lid = skin * np.exp(-((row_norms(head.vertices - eye - (0, 0, 0.007)) / 0.008) ** 2))
    pose = head.vertices + np.outer(lid, (0, 0.006, 0))
    moved = (face.correct(pose).vertices - pose) * 1000
    assert moved[lid > 0.5, 1].mean() < -0.5
    assert not moved[builtin_parts()["eyes"]].any()


def test_a_mouth_bag_of_its_own_stays_on_the_lips(face, head):
    local = (head.vertices - face.landmarks["mouth"]) * 1000
    skin = part(head, "skin")
    inside = ~face._head.outer[face._head.welded_indices] & (np.abs(local - (0, 55, 0)) < (45, 47, 45)).all(axis=1)
    in_bag = inside[head.triangles].all(axis=1) & np.isin(head.triangles[:, 0], skin)
    own, corners = np.unique(head.triangles[in_bag], return_inverse=True)
    triangles = np.r_[head.triangles[~in_bag], len(local) + corners.reshape(-1, 3)]
    source = np.r_[np.arange(len(local)), own]
    apart = np.outer(np.arange(len(source)) >= len(local), (0, 2e-5, 0))  # too far to be welded
    rig = Rig(head.vertices[source] + apart, triangles, head.shape_names, head.shape_deltas[:, source])
    pose = posed(rig, mouthClose=0.3)
    moved = (Face(rig).correct(pose).vertices - pose) * 1000
    joint = np.isin(own, head.triangles[~in_bag])
    assert row_norms(moved[len(local) :][joint]).max() > 2
    assert row_norms(moved[len(local) :] - moved[own])[joint].max() < 0.3


def test_teeth_that_a_jaw_shuts_through_each_other_are_counted(face, head):
    result = face.correct(posed(head, jawOpen=-0.3))
    upper, lower = part(head, "upper_teeth"), part(head, "lower_teeth")
    remaining = len(reference_intersections(result.vertices, upper, lower))
    remaining += len(reference_intersections(result.vertices, lower, upper))
    assert result.figures.hard_crossings_after > 0
    assert result.figures.hard_crossings_after + result.figures.own_crossings >= remaining > 100
    assert result.figures.crossings_after == len(reference_intersections(result.vertices, part(head, "skin")))


def test_a_full_contact_buffer_is_reported(head, monkeypatch):
    monkeypatch.setattr(intersections, "CAPACITY", 5)
    figures = Face(head).correct(posed(head, mouthClose=0.3)).figures
    assert figures.overflowed
    report = SimulationReport()
    report.add(replace(figures, overflowed=False))
    assert report.overflow_warning() is None
    report.add(figures)
    assert "In frame 1 " in report.overflow_warning()
