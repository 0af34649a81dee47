"""The command and the function behind it. Most tests put a spy in place of the solver, to see what it is given."""

import json
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fleshkeys
from fleshkeys import PRESETS, Collider, ColliderTake, Rig, Settings, Take, load_rig, save_rig
from fleshkeys.cli import main
from fleshkeys.data.hand import builtin_hand
from fleshkeys.io.collider_npz import write_collider
from fleshkeys.jobs.common.simulation_report import SimulationReport
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.protocol.settings import CONTROLS
from fleshkeys.sim.frames import Corrected, Figures

RIG = Rig(np.eye(3), [[0, 1, 2]], ("jawOpen", "wink"), [np.ones((3, 3)), np.eye(3)])
TAKE = "time,JawOpen,TongueOut,HeadYaw\n0,0,1,0\n0.5,1,1,0.5\n1,0.5,1,0\n"
POSES = np.eye(3) + np.array([0, 1, 0.5])[:, None, None]
COMMAND = "simulate rig.npz take.csv -o out.pc2"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with good and bad input and an old output."""
    monkeypatch.chdir(tmp_path)
    save_rig("rig.npz", RIG)
    save_rig("rig.glb", RIG)
    save_rig("shapeless.npz", Rig(RIG.vertices, RIG.triangles))
    np.savez("points.npz", vertices=RIG.vertices, triangles=np.zeros((0, 3), int))
    np.savez("nan.npz", vertices=RIG.vertices * np.nan, triangles=RIG.triangles)
    texts = {"take.csv": TAKE, "cut.csv": TAKE[:-5], "other.csv": "a\n1\n", "still.csv": "wink\n1\n", "out.pc2": "old"}
    for name, text in (texts | {"paint.txt": "0\n0.5\n1", "short.txt": "1", "strong.txt": "0\n2\n0"}).items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def spy(monkeypatch):
    """Stands in for Face, and adds 1 to each pose. `spy.on_frame` runs before each."""
    seen = SimpleNamespace(settings=None, frames=[], on_frame=lambda: None, axes=np.eye(3))

    def play(frames):
        for count, frame in enumerate(frames):
            seen.on_frame()
            seen.frames.append(frame)
            yield Corrected(frame.pose + 1, Figures(3 * count, count // 2, 5, 1, 0.1 * count, 0.01, count % 2 + 0.5))

    def face(rig, settings, *, paint, landmarks, skull, device, cache):
        seen.settings, seen.paint, seen.device = settings or Settings(), paint, device
        eyes = {"left_eye": seen.axes[0], "right_eye": -seen.axes[0]}
        return SimpleNamespace(play=play, axes=seen.axes, millimetre=0.001, landmarks=eyes)

    monkeypatch.setitem(sys.modules, "fleshkeys.sim.face", SimpleNamespace(Face=face))
    return seen


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


def test_tension_is_written_for_each_frame_or_not_at_all(folder, spy):
    (folder / "wink.csv").write_text("wink\n0\n0.5\n-0.25\n")  # which scales the triangle
    command = "simulate rig.npz wink.csv -o out.pc2 --tension"
    before = contents(folder)
    assert main(f"{command} tension.txt".split()) == 1
    assert main(f"{command} take.csv/tension.npy".split()) == 1
    assert contents(folder) == before
    assert main(f"{command} tension.npy".split()) == 0
    np.testing.assert_allclose(
        np.load("tension.npy"), np.tile([[[0, 0]], [[0.5, 0]], [[0, 0.25]]], (1, 3, 1)), atol=1e-6
    )


def test_each_row_is_simulated_cached_and_reported(folder, spy, capsys):
    assert main(f"{COMMAND} --json".split()) == 0
    np.testing.assert_array_equal(read_pc2("out.pc2"), POSES + 1)
    assert [frame.time for frame in spy.frames] == [0, 0.5, 1]
    out, err = capsys.readouterr()
    figures = json.loads(out)
    wanted = {"version": 1, "frames": 3, "largest_correction_mm": 1.5, "largest_correction_frame": 1}
    pairs = {"crossings": (9, 1), "crossing_frames": (2, 1), "hard_crossings": (15, 3), "volume_error": (0.1, 0.01)}
    for name, (before, after) in pairs.items():
        wanted |= {f"{name}_before": before, f"{name}_after": after}
    assert {name: figures[name] for name in wanted} == pytest.approx(wanted)
    assert all(phrase in err for phrase in ("shapes: wink", "columns: TongueOut", "0/3"))


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("--preserve-volume 0.5 --sticky-lips 1", Settings(preserve_volume=0.5, sticky_lips=1.0)),
        ("--preset lifelike", PRESETS["lifelike"]),
        ("--preset lifelike --sticky-lips 0", replace(PRESETS["lifelike"], sticky_lips=0.0)),
    ],
)
def test_the_flags_for_flesh_that_shows_reach_the_face(folder, spy, flags, wanted):
    assert main(f"{COMMAND} {flags} --paint preserve-volume=paint.txt --paint sticky-lips=paint.txt".split()) == 0
    assert (spy.settings, set(spy.paint)) == (wanted, {"preserve_volume", "sticky_lips"})


def test_the_table_shows_before_and_after(folder, spy, capsys):
    main(["simulate", "rig.npz", "--quiet", "-o", "out.pc2", "take.csv"])
    out, err = capsys.readouterr()
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert {"Skin crossings 9 1", "Tissue volume change 10.00% 1.00%", "Largest correction 1.50 mm (frame 1)"} < {*rows}
    assert "0/3" not in err


@pytest.mark.parametrize("rig", ["rig.glb", "shapeless.npz"])
def test_no_take_is_the_neutral(folder, spy, rig):
    assert main(["simulate", rig, "-o", "out.pc2"]) == 0
    np.testing.assert_array_equal(read_pc2("out.pc2"), [RIG.vertices + 1])


def test_fps_resamples_and_mdd_keeps_the_times(folder, spy):
    main(f"{COMMAND} -o out.mdd --fps 4".split())
    values = np.fromfile("out.mdd", ">f4", offset=8)
    assert values[:5].tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert values[5:].reshape(5, 3, 3)[:, 0, 1].tolist() == [1, 1.5, 2, 1.75, 1.5]


def test_glb_has_a_target_for_each_frame(folder, spy):
    main(f"{COMMAND} -o out.glb".split())
    np.testing.assert_array_equal(load_rig("out.glb").pose(np.eye(3)), POSES + 1)


def heights(spy):
    """How far the first vertex of the collider has risen, in each frame."""
    return [frame.collider.vertices[0, 2] for frame in spy.frames]


def rising(frames, offset=0.0):
    return ColliderTake(RIG.vertices + offset + np.arange(frames)[:, None, None] * (0, 0, 1), RIG.triangles)


def test_with_no_take_each_collider_frame_meets_the_neutral(folder, spy):
    write_collider("hand.npz", rising(4))
    assert (
        main(["simulate", "rig.npz", "-o", "out.pc2", "--collider", "hand.npz", "--collider", "rig.glb", "--fps", "10"])
        == 0
    )
    np.testing.assert_array_equal(read_pc2("out.pc2"), [RIG.vertices + 1] * 4)
    assert (heights(spy), [frame.time for frame in spy.frames]) == ([0, 1, 2, 3], [0, 0.1, 0.2, 0.3])
    last = spy.frames[-1].collider
    assert (last.triangles.tolist(), last.fingertips) == ([[0, 1, 2], [3, 4, 5]], None)
    np.testing.assert_array_equal(last.vertices[3:], RIG.vertices)


@pytest.mark.parametrize(
    ("frames", "fps", "wanted", "warning"),
    [
        (1, None, [0, 0, 0], None),
        (2, None, [0, 1, 1], "last frame is held"),
        (5, None, [0, 1, 2], "left out"),
        (3, 4, [0, 0.5, 1, 1.5, 2], None),
    ],
)
def test_collider_frames_go_with_the_rows_of_the_take(folder, spy, frames, fps, wanted, warning):
    report = fleshkeys.simulate(RIG, "take.csv", "out.pc2", collider=rising(frames), fps=fps)
    assert heights(spy) == wanted
    assert [warning in text for text in report.warnings if "collider" in text] == [True] * bool(warning)


def test_fingertips_are_found_for_the_colliders_that_give_none(folder, spy):
    hand = builtin_hand()
    tongs = Collider(RIG.vertices, RIG.triangles, [[0, 1, -1, -1, -1]])
    fleshkeys.simulate(RIG, None, "out.pc2", collider=[rising(1), tongs, Collider(hand.vertices, hand.triangles)])
    joined = spy.frames[0].collider
    assert joined.fingertips[0].tolist() == [3, 4, -1, -1, -1]
    np.testing.assert_allclose(joined.vertices[joined.fingertips[1]], hand.vertices[hand.fingertips[0]], atol=0.004)


def test_a_collider_in_another_space_is_warned_of(folder, spy):
    speck = Collider(RIG.vertices * 1e-4, RIG.triangles)
    far, small = fleshkeys.simulate(RIG, None, "out.pc2", collider=[rising(2), rising(2, 50.0), speck]).warnings
    assert far.startswith("Collider 2 never comes within 30 mm")
    assert small.startswith("Collider 3 is under 1 mm")


def test_the_report_names_the_frames_that_were_too_deep():
    report = SimulationReport()
    for depths in [(0, 0, 0), (5, 0.5, 1), (7, 2, 2.5), (2, 0.1, 0), (6, 0.2, 1)]:
        report.add(Figures(0, 0, 0, 0, 0, 0, 0, *depths))
    assert "2.5 mm deeper than the flesh can give, in frames 1-2, 4 " in report.too_deep_warning()
    rows = {" ".join(line.split()) for line in str(report).splitlines()}
    assert {"Frames with skin in a collider 4 2", "Deepest in a collider, mm 7.00 2.00"} < rows


def test_every_control_has_a_flag(folder, spy):
    flags, wanted = [], {}
    for name, control in CONTROLS.items():
        count = np.size(getattr(Settings(), name))
        wanted[name] = control.high if count == 1 else (control.high,) * count
        flags += [f"--{name.replace('_', '-')}", *[str(control.high)] * count]
    assert main([*COMMAND.split(), *flags]) == 0
    assert spy.settings == Settings(**wanted)


def test_flags_override_the_preset_and_the_rest_reaches_the_solver(folder, spy):
    main(f"{COMMAND} --preset aged --gravity 0 --paint slack=paint.txt --wind-velocity 0 -8 0 --device cpu".split())
    assert (spy.settings.gravity, spy.settings.slack, spy.device) == (0, PRESETS["aged"].slack, "cpu")
    assert spy.paint["slack"].tolist() == [0, 0.5, 1]
    assert spy.frames[1].wind.tolist() == [0, -8, 0]
    np.testing.assert_array_equal(spy.frames[1].to_world, np.eye(4))


def test_head_motion_turns_the_head_on_its_neck_in_any_orientation(folder, spy):
    left, back, up = spy.axes = Rotation.from_rotvec([0.4, 1.0, -0.7]).as_matrix()
    take = Take(("wink",), np.zeros((3, 1)), head_rotation=np.eye(3) * np.pi / 2)
    report = fleshkeys.simulate(RIG, take, "out.pc2", head_motion=True)
    yaw, pitch, roll = (frame.to_world[:3, :3] for frame in spy.frames)
    np.testing.assert_allclose([yaw @ -back, pitch @ -back, roll @ up], [left, -up, -left], atol=1e-12)
    neck = np.r_[0.095 * back - 0.04 * up, 1]
    np.testing.assert_allclose([frame.to_world @ neck for frame in spy.frames], [neck] * 3, atol=1e-12)
    assert "Raise inertia" in report.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("points.npz", "no faces"),
        ("nan.npz", "NaN"),
        ("gone.npz", "no such file"),
        ("rig.npz other.csv", "No name in the take matches"),
        ("rig.npz cut.csv", "cut short"),
        ("shapeless.npz take.csv", "no shapes"),
        ("rig.npz still.csv --head-motion", "HeadYaw"),
        ("rig.npz take.csv --fps 0", "frame rate"),
        ("rig.npz take.csv --fps 2000 -o out.glb", "at most 1,000"),
        ("rig.npz --collider nan.npz", "nan.npz: Vertex 0 of the collider"),
        ("rig.npz --collider rig.glb -o rig.glb", "also an input"),
        ("rig.npz --volume 9", "from 0.5 to 1.5"),
        ("rig.npz --wind-velocity nan 0 0", "wind"),
        ("rig.npz --paint gravity=paint.txt", "cannot be painted"),
        ("rig.npz --paint volume=short.txt", "rig has 3 vertices"),
        ("rig.npz --paint volume=strong.txt", "2 at vertex 1"),
        ("rig.npz -o out.abc", ".pc2, .mdd, .glb"),
        ("rig.npz -o take.csv/out.pc2", "Cannot write"),
        ("rig.glb -o rig.glb", "also an input"),
    ],
)
def test_bad_input_gives_one_message_before_any_work(folder, spy, capsys, arguments, message):
    before = contents(folder)
    assert main(f"simulate -o out.pc2 {arguments}".split()) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert (out, err.count("\n"), spy.settings) == ("", 1, None)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "arguments", ["", "simulate rig.npz", f"{COMMAND} extra", f"{COMMAND} --device gpu", f"{COMMAND} --paint volume"]
)
def test_bad_usage_gives_one_line(capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("output", ["out.pc2", "out.glb"])
@pytest.mark.parametrize(
    ("mishap", "status", "message"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
        (lambda: 1 / 0, 1, "ZeroDivisionError"),
    ],
)
def test_a_run_that_stops_midway_changes_nothing(folder, spy, capsys, output, mishap, status, message):
    before, spy.on_frame = contents(folder), lambda: spy.frames and mishap()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        assert main(f"{COMMAND} -o {output}".split()) == status
    finally:
        signal.signal(signal.SIGINT, handler)
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert contents(folder) == before


def test_the_package_and_bad_input_start_nothing_heavy(folder):
    script = (
        "import sys, fleshkeys.protocol.pc2, fleshkeys.cli; assert 'scipy' not in sys.modules;"
        "fleshkeys.cli.main('simulate rig.npz cut.csv -o out.pc2'.split()); print('warp' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


def test_the_public_names_resolve():
    assert all(getattr(fleshkeys, name) is not None for name in fleshkeys.__all__)
    assert callable(fleshkeys.simulate)
    assert not hasattr(fleshkeys, "Solver")


def test_the_real_command_on_the_built_in_head(folder, head):
    (folder / "take.csv").write_text("jawOpen\n0.3\n0.5\n")
    command = [sys.executable, "-m", "fleshkeys", "simulate", "builtin", "take.csv", "-o", "out.pc2", "--json"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    figures = json.loads(run.stdout)
    linear = head.pose(fleshkeys.load_take("take.csv").weights_for(head.shape_names))
    moved_mm = 1000 * np.linalg.norm(read_pc2("out.pc2") - linear, axis=2)
    assert figures["frames"] == 2
    assert 0 < moved_mm.mean() < 0.5


def test_the_colliders_cache_has_their_flattened_pads(folder, spy, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "Corrected", partial(Corrected, collider_offsets=np.full((3, 3), 0.5)))
    finger = ColliderTake(POSES, [(0, 1, 2)])
    soft = Settings(finger_pads=1)
    report = fleshkeys.simulate("rig.npz", None, "out.pc2", soft, collider=finger)
    assert any("collider output" in warning for warning in report.warnings)
    fleshkeys.simulate("rig.npz", None, "out.pc2", soft, collider=finger, collider_output="finger.pc2")
    np.testing.assert_allclose(read_pc2("finger.pc2"), POSES + 0.5)

    before = contents(folder)
    for collider, path, words in (None, "a.pc2", "no collider"), (finger, "a.glb", "End"), (finger, "out.pc2", "two"):
        with pytest.raises(fleshkeys.FleshKeysError, match=words):
            fleshkeys.simulate("rig.npz", None, "out.pc2", soft, collider=collider, collider_output=path)
    spy.on_frame = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        fleshkeys.simulate("rig.npz", None, "out.pc2", collider=finger, collider_output="finger.pc2")
    assert contents(folder) == before
