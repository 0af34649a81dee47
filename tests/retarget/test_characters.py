"""Heads far from human get a working rig with no markers. They are judged by rays, as a camera would see them."""

from dataclasses import dataclass

import numpy as np
import pytest

from fleshkeys.data.rig import Rig
from fleshkeys.geometry.mesh import adjacency_matrix, area_normals, row_norms, unique_edges, unit_vectors
from fleshkeys.geometry.ray_caster import RayCaster
from fleshkeys.geometry.transform import Transform, fit_transform
from fleshkeys.io import load_rig
from fleshkeys.protocol.piece_roles import AUTOMATIC, Role
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.builtin_source import retarget_source
from fleshkeys.retarget.cover import Cover
from fleshkeys.retarget.key_checks import LEAVES_EYE_OPEN, TEETH_THROUGH_SKIN, fault_warnings
from fleshkeys.retarget.lids import Lids
from fleshkeys.retarget.mouth_parts import MouthParts
from fleshkeys.retarget.registered_pair import register_rigs
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.retarget.target.hints import TargetHints
from tests.retarget.characters import CHARACTERS, Character, anime
from tests.retarget.measures import posed, without_shapes
from tests.retarget.people import with_shapes

NAMES = (
    *("eyeBlinkLeft", "eyeBlinkRight", "eyeLookInLeft", "browInnerUp", "jawOpen", "mouthClose"),
    *("mouthSmileLeft", "mouthSmileRight", "mouthPucker", "mouthRollLower", "tongueOut"),
)
EYES = ("eyes", "white", "iris")
TEETH = ("upper_teeth", "lower_teeth", "tongue")
VIEWS = unit_vectors(np.array([(0.0, 1.0, 0.0), (0.6, 1.0, 0.2), (-0.6, 1.0, -0.2)]))
PIXEL_MM = 0.7


@dataclass(frozen=True)
class Result:
    character: Character
    retargeter: Retargeter
    shapes: dict

    def pose(self, *names):
        return self.character.rig.vertices + sum(self.shapes[name] for name in names)


@pytest.fixture(scope="module")
def arkit():
    return with_shapes(retarget_source(), NAMES)


def retargeted(character, pair, artist_input=None):
    retargeter = Retargeter(pair, artist_input or ArtistInput())
    shapes = dict(zip(NAMES, retargeter.retarget_shapes(range(len(NAMES))), strict=True))
    return Result(character, retargeter, shapes)


@pytest.fixture(scope="module")
def toon(arkit):
    character = anime(np.random.default_rng(0))
    return character, register_rigs(arkit, character.rig)


@pytest.fixture(scope="module", params=CHARACTERS, ids=lambda make: make.__name__)
def result(request, arkit, toon):
    if request.param is anime:
        return retargeted(*toon)
    character = request.param(np.random.default_rng(1))
    return retargeted(character, register_rigs(arkit, character.rig))


def cast(pose, triangles, view):
    right = unit_vectors(np.cross(view, (0, 0, 1)))
    u, v = np.mgrid[-130:130:PIXEL_MM, -80:130:PIXEL_MM].reshape(2, -1, 1) + 0.013
    return RayCaster(pose, triangles).cast(u * right + v * np.cross(right, view) - 300 * view, view)


def eye_area(character, pose):
    eyes = cast(pose, character.triangles(*EYES), VIEWS[0]).distance
    skin = cast(pose, character.triangles("skin"), VIEWS[0]).distance
    return np.count_nonzero(eyes < skin) * PIXEL_MM**2


def poke_area(character, pose):
    """The largest area, in any view, of teeth or tongue just in front of skin that faced the camera at rest."""
    rest = character.rig.vertices
    skin = character.triangles("skin")
    areas = []
    for view in VIEWS:
        seen_at_rest = np.isin(np.arange(len(skin)), cast(rest, skin, view).triangle)
        same_way = (area_normals(pose, skin) @ view) * (area_normals(rest, skin) @ view) > 0
        skin_hits = cast(pose, skin, view)
        with np.errstate(invalid="ignore"):
            ahead = skin_hits.distance - cast(pose, character.triangles(*TEETH), view).distance
        areas.append(np.count_nonzero((ahead > 0) & (ahead < 8) & (seen_at_rest & same_way)[skin_hits.triangle]))
    return max(areas) * PIXEL_MM**2


def test_every_shape_moves_and_none_is_reported(result):
    assert min(row_norms(delta).max() for delta in result.shapes.values()) > 1
    assert (result.retargeter.faults, result.retargeter.warnings) == ({}, [])


def test_a_blink_shuts_the_eyes_mostly_with_the_upper_lid(result):
    character = result.character
    blink = result.pose("eyeBlinkLeft", "eyeBlinkRight")
    assert eye_area(character, blink) < 0.03 * eye_area(character, character.rig.vertices)
    rise = (blink - character.rig.vertices)[np.unique(character.triangles("skin")), 2]
    assert rise.max() < 0.3 * -rise.min()


def test_lashes_go_with_the_lid_and_keep_their_form(result):
    rest = result.character.rig.vertices
    blink = result.pose("eyeBlinkLeft", "eyeBlinkRight")
    a, b = unique_edges(result.character.triangles("lashes")).T
    to_head = result.retargeter.target.features.to_head  # in which the eyes are a human's distance apart
    assert to_head.scale * (row_norms(blink[a] - blink[b]) - row_norms(rest[a] - rest[b])).max() < 3
    skin_drop = (rest - blink)[result.character.mask("skin"), 2].max()
    assert (rest - blink)[a, 2].max() > 0.8 * skin_drop


def test_the_jaw_opens_the_mouth_and_carries_the_lower_teeth(result):
    character = result.character
    rest = character.rig.vertices
    opened = result.pose("jawOpen")
    lower = character.mask("lower_teeth")
    assert not result.shapes["jawOpen"][character.mask("upper_teeth")].any()
    assert (rest - opened)[lower, 2].max() > 10
    rigid = fit_transform(rest[lower], opened[lower], np.ones(lower.sum()))
    assert row_norms(rigid(rest[lower]) - opened[lower]).max() < 0.05


@pytest.mark.parametrize("names", ["mouthSmileLeft mouthSmileRight", "mouthRollLower", "jawOpen mouthClose"])
def test_the_teeth_stay_behind_the_lips(result, names):
    assert poke_area(result.character, result.pose(*names.split())) < 5


def test_no_vertex_flies_off(result):
    adjacency = adjacency_matrix(unique_edges(result.character.rig.triangles), len(result.character.part))
    degree = np.asarray(adjacency.sum(axis=1))
    for delta in result.shapes.values():
        assert row_norms(delta * (degree > 0) - adjacency @ delta / np.maximum(degree, 1)).max() < 15


def test_the_left_eye_looks_in_and_the_right_stays(result):
    character = result.character
    look = result.shapes["eyeLookInLeft"]
    x, y, _ = character.rig.vertices.T
    eye = character.mask("eyes", "iris")
    pupil = np.flatnonzero(eye & (x > 0))[y[eye & (x > 0)].argmin()]
    assert look[pupil, 0] < -2
    assert not look[eye & (x < 0)].any()


def test_brows_follow_and_hair_and_glasses_get_nothing(toon):
    character, _ = toon
    shapes = retargeted(*toon).shapes
    assert shapes["browInnerUp"][character.mask("brow"), 2].max() > 2
    assert not np.array(list(shapes.values()))[:, character.mask("hair", "glasses")].any()


def test_the_artist_can_overrule_a_role(toon, arkit):
    character, _ = toon
    chosen = np.where(character.mask("brow"), Role.STILL, AUTOMATIC)
    pair = register_rigs(arkit, character.rig, hints=TargetHints(chosen_roles=chosen))
    assert not retargeted(character, pair).shapes["browInnerUp"][character.mask("brow")].any()


def test_the_artists_own_blink_and_open_mouth_are_followed(toon, arkit):
    character, _ = toon
    ours = retargeted(*toon)
    x, _, z = character.rig.vertices.T
    blink = ours.shapes["eyeBlinkLeft"] + ours.shapes["eyeBlinkRight"]
    blink[:, 1] -= 0.1 * row_norms(blink)
    sculpts = np.array([0.6 * ours.shapes["jawOpen"], ours.shapes["mouthSmileLeft"], blink])
    rig = Rig(character.rig.vertices, character.rig.triangles, ("morph0", "morph1", "morph2"), sculpts)
    followed = retargeted(character, register_rigs(arkit, rig), ArtistInput.validated(NAMES, rig))
    assert followed.retargeter.own_shapes.names == ["morph2", "morph0"]
    assert row_norms(followed.shapes["eyeBlinkLeft"] - blink * (np.sign(x.round(2)) + 1)[:, None] / 2).max() < 0.3
    assert row_norms(followed.shapes["jawOpen"] - sculpts[0]).max() < 0.3
    lips = character.mask("skin") & (np.abs(x) < 5) & (np.abs(z) < 1)
    assert np.ptp(followed.pose("jawOpen", "mouthClose")[lips, 2]) < 1.5


def test_a_key_that_is_still_wrong_is_named(toon, monkeypatch):
    monkeypatch.setattr(Lids, "apply", lambda self, delta, motions: delta)
    monkeypatch.setattr(Cover, "apply", lambda self, delta: delta)
    ride = MouthParts.ride
    pushed = Transform(np.eye(3), np.array((0.0, -10.0, 0.0)))
    monkeypatch.setattr(MouthParts, "ride", lambda self, delta, jaw: ride(self, delta, pushed @ jaw))
    broken = retargeted(*toon)
    faults = {NAMES[shape]: listed for shape, listed in broken.retargeter.faults.items()}
    assert LEAVES_EYE_OPEN in faults["eyeBlinkLeft"]
    assert TEETH_THROUGH_SKIN in faults["mouthClose"]
    assert poke_area(broken.character, broken.pose("jawOpen", "mouthClose")) > 5
    assert any("leaves the eye open: eyeBlink" in warning for warning in fault_warnings(faults))


@pytest.mark.slow
def test_a_muzzles_thin_lip_closes_smoothly_over_an_open_jaw(data, arkit):
    fox = without_shapes(load_rig(data / "characters/fox.glb"))
    retargeter = Retargeter(register_rigs(arkit, fox), ArtistInput())
    head = retargeter.target
    closed = sum(retargeter.retarget_shapes([NAMES.index("jawOpen"), NAMES.index("mouthClose")]))
    delta = posed(head, closed) - head.vertices
    adjacency = adjacency_matrix(unique_edges(head.skin), len(delta))
    from_neighbours = delta - adjacency @ delta / np.maximum(np.asarray(adjacency.sum(axis=1)), 1)
    assert row_norms(from_neighbours[head.outer]).max() < 5
