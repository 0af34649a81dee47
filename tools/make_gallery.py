"""Write docs/controls.md and its pictures from the settings' own definitions, on the built-in head.

python tools/make_gallery.py [CONTROL]...
"""

import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from trimesh.remesh import subdivide

from fleshkeys import PRESETS, Face, Frame, Rig, Settings
from fleshkeys.data.builtin import builtin_head, builtin_parts
from fleshkeys.demo.parameters import CLAY
from fleshkeys.demo.renderer import render
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.protocol.settings import CONTROLS
from fleshkeys.sim.gestures.animation import poke, stroke
from fleshkeys.sim.gestures.target import GestureTarget

DOCS = Path(__file__).resolve().parents[1] / "docs"
SIZE = (280, 330)
FULL_MM = 5.0  # the change that is drawn in full blue

REST: dict[str, float] = {}
SMILE = {
    "mouthSmileLeft": 0.8,
    "mouthSmileRight": 0.8,
    "browInnerUp": 0.9,
    "browOuterUpLeft": 0.7,
    "browOuterUpRight": 0.7,
}
PRESSED = {"jawOpen": 0.12, "mouthClose": 0.27, "eyeBlinkLeft": 1.0, "eyeBlinkRight": 1.0, "eyeSquintLeft": 0.4}
WIDE = {"jawOpen": 0.8, "mouthStretchLeft": 0.6, "mouthStretchRight": 0.6}

# For each control: the pose, the settings on the left, and the value on the right.
SHOWN = {
    "strength": (PRESSED, {"strength": 0.0}, 1.0),
    "stiffness": (REST, {"gravity": 2.0, "stiffness": 4.0}, 0.3),
    "volume": (REST, {}, 1.4),
    "strain_limit": (WIDE, {}, 1.05),
    "preserve_volume": (SMILE, {}, 1.0),
    "sticky_lips": ({"jawOpen": 0.28}, {}, 1.0),
    "slack": (SMILE, {}, 1.0),
    "paralysis": (SMILE, {}, 1.0),
    "paralysis_side": (SMILE, {"paralysis": 1.0, "paralysis_side": -1.0}, 1.0),
    "gravity": (REST, {"stiffness": 0.5}, 4.0),
    "wind": (REST, {"wind": 0.0}, 1.0),
    "inertia": (REST, {}, 4.0),
    "damping": (REST, {"inertia": 4.0, "damping": 1.0}, 0.02),
    "friction": (REST, {"friction": 0.0}, 2.0),
    "finger_pads": (REST, {}, 1.0),
    "jaw_scale": (REST, {}, (1.0, 0.85, 1.0)),
    "cranium_scale": (REST, {}, (1.15, 1.0, 1.15)),
    "cell_size": (SMILE, {"cell_size": 12.0, "preserve_volume": 1.0}, 4.0),
}
NOTES = {
    "wind": "In a head wind of 35 m/s.",
    "inertia": "As the head sets off sideways, 15 cm in a third of a second.",
    "damping": "Just after that move has ended.",
    "friction": "At the end of a stroke down the cheek, with the finger hidden.",
    "finger_pads": "A fingertip on the forehead, with the head hidden.",
    "slack": "On the head subdivided once: wrinkles need edges under 5 mm.",
    "cell_size": "The result depends little on it, and contact not at all.",
    "preserve_volume": "Cheeks swell in a smile, and pressed lips bulge more. Gained volume is left alone.",
    "sticky_lips": "Lips that have parted do not cling again until they have met.",
    "strain_limit": "On an expression it acts only below its default.",
}


def subdivided(rig: Rig) -> Rig:
    channels = {"all": np.concatenate([rig.vertices, *rig.shape_deltas], axis=1)}
    _, triangles, fine = subdivide(rig.vertices, rig.triangles, vertex_attributes=channels)
    points = fine["all"].reshape(-1, 1 + len(rig.shape_names), 3)
    return Rig(points[:, 0], triangles, rig.shape_names, points[:, 1:].transpose(1, 0, 2))


def simulated(face: Face, name: str, pose: np.ndarray) -> np.ndarray:
    if name == "friction":
        gesture = stroke(GestureTarget.from_face(face), depth_mm=5)
        colliders = gesture.colliders()[: gesture.phase_frames["slid"] + 1]
        return [result.vertices for result in face.play(Frame(pose, collider=hand) for hand in colliders)][-1]
    if name not in ("inertia", "damping"):
        return face.correct(Frame(pose, wind=np.array((0.0, 35.0, 0.0)) if name == "wind" else None)).vertices
    frames = [Frame(pose, k / 24) for k in range(12)]
    for frame in frames:
        phase = min(3 * frame.time, 1)
        frame.to_world[0, 3] = 0.15 * (phase - np.sin(2 * np.pi * phase) / (2 * np.pi))
    results = [result.vertices for result in face.play(frames)]
    return results[3] if name == "inertia" else max(results[9:], key=lambda x: row_norms(x - pose).sum())


def picture(rig: Rig, name: str) -> Image.Image:
    weights, left, value = SHOWN[name]
    pose = rig.pose(np.array([weights.get(shape, 0.0) for shape in rig.shape_names]))
    sides = Settings(**left), replace(Settings(**left), **{name: value})
    faces = [Face(rig, settings) for settings in sides]
    if name == "finger_pads":
        gesture = poke(GestureTarget.from_face(faces[0]), "forehead", 4)
        hand = gesture.colliders()[gesture.phase_frames["pressed"]]
        before, after = hand.vertices, hand.vertices + faces[1].correct(Frame(pose, collider=hand)).collider_offsets
        triangles, centre, width = hand.triangles, before[row_norms(after - before).argmax()], 0.05
    else:
        before, after = (simulated(face, name, pose) for face in faces)
        triangles, centre, width = rig.triangles, faces[0].landmarks["mouth"] + np.array((0, 0.05, 0.04)), 0.2
    change = np.minimum(row_norms(after - before) * 1000 / FULL_MM, 1)[:, None]
    direction = (-1.0, 0.35, 0.0) if name in ("jaw_scale", "finger_pads") else (-0.3, 1.0, 0.0)
    views = (before, None), (after, None), (after, CLAY + change * (np.array((0.1, 0.35, 0.95)) - CLAY))
    image = Image.fromarray(np.hstack([render(x, triangles, centre, width, direction, SIZE, c) for x, c in views]))
    for column, label in enumerate([*(spelled(getattr(settings, name)) for settings in sides), "change"]):
        ImageDraw.Draw(image).text((8 + column * SIZE[0], 6), label, font=ImageFont.load_default(16))
    return image


def spelled(value: object) -> str:
    return " ".join(f"{number:g}" for number in np.atleast_1d(value))


def changes(settings: dict[str, object]) -> str:
    return ", ".join(f"{CONTROLS[n].label} {spelled(v)}" for n, v in settings.items() if v != getattr(Settings(), n))


def page() -> str:
    lines = [
        "# Controls",
        "",
        "<!-- Written by tools/make_gallery.py from protocol/settings.py. -->",
        "",
        "These are in the Flesh panel (Friction and Finger Pads are under Touch), on the command line and in",
        "`Settings`. A painted control goes from its unpainted value at weight 0 to its set value at weight 1.",
        "",
        "| Control | Flag | Default | Range | Unpainted |",
        "|---|---|---|---|---|",
    ]
    for name, control in CONTROLS.items():
        unpainted = spelled(control.unpainted) if control.paintable else "n/a"
        cells = (
            f"`--{name.replace('_', '-')}`",
            spelled(getattr(Settings(), name)),
            f"{control.low:g} to {control.high:g}",
        )
        lines.append(f"| {control.label} | {' | '.join(cells)} | {unpainted} |")
    lines += ["", "| Preset | Changes |", "|---|---|"]
    lines += [f"| {name} | {changes(asdict(preset)) or 'none'} |" for name, preset in PRESETS.items()]
    lines += ["", f"Each picture shows two values, then the change between them: full blue is {FULL_MM:g} mm."]
    for name, control in CONTROLS.items():
        others = changes({key: value for key, value in SHOWN[name][1].items() if key != name})
        text = " ".join(filter(None, (f"{control.tooltip}.", others and f"Shown with {others}.", NOTES.get(name))))
        lines += ["", f"## {control.label}", "", text, "", f"![{control.label}](images/controls/{name}.jpg)"]
    return "\n".join([*lines, ""])


def main() -> None:
    head = builtin_head()
    bare = head.triangles[~np.isin(head.triangles[:, 0], builtin_parts()["lashes"])]
    head = Rig(head.vertices, bare, head.shape_names, head.shape_deltas)
    (DOCS / "images/controls").mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or CONTROLS:
        picture(subdivided(head) if name == "slack" else head, name).save(
            DOCS / f"images/controls/{name}.jpg", quality=85
        )
    (DOCS / "controls.md").write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
