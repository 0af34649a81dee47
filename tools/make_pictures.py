"""Render the manual's pictures of features, by running each job on the built-in head.

python tools/make_pictures.py [PICTURE]...

Training is much shorter than the defaults, so that all the pictures take a few minutes. The captions say so.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from trimesh.creation import icosphere

import fleshkeys as fk
from fleshkeys.cli import main as run_command
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.demo.renderer import render
from fleshkeys.demo.speech import speech_take
from fleshkeys.demo.speech_sheet import head_colours
from fleshkeys.io.take_csv import write_csv_take
from fleshkeys.protocol.pc2 import read_pc2
from fleshkeys.sim.gestures.animation import FPS, sample_shot
from fleshkeys.sim.gestures.hand_poses import INDEX
from fleshkeys.sim.gestures.target import GestureTarget

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"
HEAD = fk.load_rig("builtin")
TILE = 300  # pixels
MARKER_RADIUS = 0.0016  # metres
MARKER_COLOUR = (0.1, 0.45, 1.0)
HAND_COLOUR = (0.72, 0.52, 0.44)
TISSUE_COLOURS = {
    "cranium": (0.9, 0.88, 0.8),
    "mandible": (0.8, 0.74, 0.55),
    "muscle": (0.75, 0.3, 0.28),
    "cartilage": (0.55, 0.7, 0.85),
    "flesh": (0.9, 0.76, 0.5),
}

# Each camera is a centre, a width in metres and a direction.
FACE = ((0.005, -0.11, -0.02), 0.22, (-0.3, 1.0, -0.05))
WHOLE_HEAD = ((0.0, -0.07, 0.02), 0.29, (-0.6, 1.0, -0.05))
LIPS = ((0.0, -0.14, -0.035), 0.085, (-0.35, 1.0, -0.05))

SPEECH = speech_take()
PRESSED_FRAME = SPEECH.weights[:, SPEECH.names.index("mouthClose")].argmax()
PRESSED = dict(zip(SPEECH.names, SPEECH.weights[PRESSED_FRAME], strict=True))
SMILE = {"mouthSmileLeft": 0.8, "mouthSmileRight": 0.8, "jawOpen": 0.15, "browInnerUp": 0.6}
WINK = {"jawOpen": 0.35, "mouthSmileLeft": 0.7, "mouthFunnel": 0.2, "eyeBlinkRight": 1.0, "browOuterUpLeft": 0.8}

Mesh = tuple[np.ndarray, np.ndarray, np.ndarray]  # vertices, triangles, vertex colours
Camera = tuple[tuple[float, ...], float, tuple[float, ...]]


def weights_of(pose: dict[str, float], rig: fk.Rig = HEAD) -> np.ndarray:
    return np.array([pose.get(name, 0.0) for name in rig.shape_names])


def head(vertices: np.ndarray) -> Mesh:
    return vertices, HEAD.triangles, head_colours(HEAD)


def plain(vertices: np.ndarray, triangles: np.ndarray, colour: tuple[float, ...]) -> Mesh:
    return vertices, triangles, np.tile(colour, (len(vertices), 1))


def markers(points: np.ndarray) -> list[Mesh]:
    """Dots for the FACE camera. They float toward it, so that they do not shade the skin."""
    sphere = icosphere(1, MARKER_RADIUS)
    floating = points - 0.2 * np.array(FACE[2])
    return [plain(sphere.vertices + point, sphere.faces, MARKER_COLOUR) for point in floating]


def tile(label: str, camera: Camera, *meshes: Mesh) -> Image.Image:
    vertices, triangles, colours = zip(*meshes, strict=True)
    starts = np.cumsum([0, *map(len, vertices[:-1])])
    joined = np.concatenate([each + start for each, start in zip(triangles, starts, strict=True)])
    pixels = render(np.concatenate(vertices), joined, *camera, TILE, np.concatenate(colours))
    return labelled(label, Image.fromarray(pixels))


def labelled(label: str, image: Image.Image) -> Image.Image:
    pen = ImageDraw.Draw(image, "RGBA")
    pen.rectangle((0, TILE - 30, TILE, TILE), fill=(0, 0, 0, 170))
    pen.rectangle((0, 0, TILE - 1, TILE - 1), outline="black")
    pen.text((10, TILE - 25), label, fill="white", font=ImageFont.load_default(16))
    return image


def beside_simulation(label: str, vertices: np.ndarray) -> list[Image.Image]:
    """The pressed lips as linear shapes, as simulated, and as the given approximation."""
    linear = HEAD.pose(weights_of(PRESSED))
    simulated = fk.Face(HEAD).correct(linear).vertices
    poses = {"Linear shapes": linear, "Simulated": simulated, label: vertices}
    return [tile(name, LIPS, head(pose)) for name, pose in poses.items()]


def anatomy(folder: Path) -> list[Image.Image]:
    parts = {name: plain(*surface, TISSUE_COLOURS[name]) for name, surface in fk.Face(HEAD).anatomy().items()}
    bones = parts["cranium"], parts["mandible"]
    return [
        tile("Skin", WHOLE_HEAD, head(HEAD.vertices)),
        tile("Cranium and mandible", WHOLE_HEAD, *bones),
        tile("Muscle and cartilage", WHOLE_HEAD, *bones, parts["muscle"], parts["cartilage"]),
        tile("Flesh", WHOLE_HEAD, *bones, parts["flesh"]),
    ]


def driven_keys(folder: Path) -> list[Image.Image]:
    take, output = folder / "speech.csv", folder / "rig.npz"
    write_csv_take(take, SPEECH)
    run_command(["correctives", "builtin", "--take", str(take), "-o", str(output), "--poses", "300", "--keys", "32"])
    fk.play(output, fk.Take(HEAD.shape_names, weights_of(PRESSED)[None]), folder / "played.pc2", drivers=True)
    return beside_simulation("Driven keys", read_pc2(folder / "played.pc2")[0])


def corrector(folder: Path) -> list[Image.Image]:
    print(fk.train(HEAD, [SPEECH], folder / "model", poses=400, materials=0))
    take = fk.Take(HEAD.shape_names, weights_of(PRESSED)[None])
    fk.play(HEAD, take, folder / "played.pc2", model=folder / "model")
    return beside_simulation("Trained corrector", read_pc2(folder / "played.pc2")[0])


def hand_network(folder: Path) -> list[Image.Image]:
    """The sample's poke, which is not among the gestures of the training."""
    shot = sample_shot(GestureTarget.builtin())
    hand = shot.take()
    frame = next(iter(shot.phase_frames.values()))
    poke = fk.ColliderTake(hand.frames[: frame + 1], hand.triangles, hand.fingertips)
    print(fk.train_hands(HEAD, [], folder / "model", gestures=20))
    fk.simulate(HEAD, None, folder / "simulated.pc2", collider=poke, fps=FPS)
    fk.play(HEAD, None, folder / "played.pc2", hand_model=folder / "model", collider=poke, fps=FPS)
    finger = plain(poke.frames[-1], poke.triangles, HAND_COLOUR)
    poses = {
        "No correction": HEAD.vertices,
        "Simulated": read_pc2(folder / "simulated.pc2")[-1],
        "Hand network": read_pc2(folder / "played.pc2")[-1],
    }
    tip = poke.frames[-1, poke.fingertips[0, INDEX]]
    from_above = (tuple(tip), 0.075, (-0.2, 0.75, -0.6))
    return [tile(label, from_above, head(pose), finger) for label, pose in poses.items()]


def spread_over_face(count: int) -> np.ndarray:
    """Vertices of the front of the face, by farthest-point sampling with the mouth open."""
    skin = builtin_parts()["skin"]
    candidates = skin[np.linalg.norm(HEAD.shape_deltas[:, skin], axis=2).max(axis=0) > 0.001]
    points = HEAD.vertices[candidates]
    in_column = np.linalg.norm(points[:, None, ::2] - points[None, :, ::2], axis=2) < 0.004
    is_behind = points[:, None, 1] > points[None, :, 1] + 0.006
    candidates = candidates[~(in_column & is_behind).any(axis=1) & (points[:, 1] < -0.09)]
    posed = HEAD.pose(weights_of({"jawOpen": 0.6}))[candidates]
    chosen = [0]
    while len(chosen) < count:
        distances = np.linalg.norm(posed[:, None] - posed[chosen], axis=2).min(axis=1)
        chosen.append(int(distances.argmax()))
    return candidates[chosen]


def landmarks(folder: Path) -> list[Image.Image]:
    marked = spread_over_face(80)
    ramp = np.linspace(-0.5, 1.5, 16).clip(0, 1)
    poses = np.array([HEAD.pose(share * weights_of(WINK)) for share in ramp])
    print(fk.track(HEAD, fk.LandmarkTake(poses[:, marked], vertices=marked), folder / "out.pc2", neutral_frame=0))
    points = markers(poses[-1, marked])
    return [
        tile("Performance", FACE, head(poses[-1]), *points),
        tile("Input: 80 landmarks", FACE, *points),
        tile("Result", FACE, head(read_pc2(folder / "out.pc2")[-1])),
    ]


def muscles(folder: Path) -> list[Image.Image]:
    print(fk.learn(HEAD, [], folder / "model", steps=400))
    puppet = fk.Puppet(HEAD, folder / "model")
    palsy = fk.Puppet(HEAD, folder / "model", fk.Settings(paralysis=1.0, paralysis_side=1.0))
    smile = puppet.code(weights_of(SMILE))
    skin = builtin_parts()["skin"]
    chin = skin[np.linalg.norm(HEAD.vertices[skin] - (0.0, -0.14, -0.07), axis=1).argmin()]
    handle = HEAD.vertices[[chin]] + (0.003, 0.008, -0.014)
    return [
        tile("The rig's shapes", FACE, head(HEAD.pose(weights_of(SMILE)))),
        tile("Learned muscles", FACE, head(puppet.pose(smile))),
        tile("Left side paralysed", FACE, head(palsy.pose(smile))),
        tile("A handle pulls the chin", FACE, head(puppet.pose(puppet.fit(handle, [chin]))), *markers(handle)),
    ]


def fit_scan(folder: Path) -> list[Image.Image]:
    """The scan is the built-in head made wider, without its shapes."""
    scan = fk.Rig(HEAD.vertices * (1.12, 1.0, 0.97), HEAD.triangles)
    print(fk.fit(scan, folder / "rig.npz"))
    rig = fk.load_rig(folder / "rig.npz")
    return [
        tile("Input: a head with no shapes", FACE, head(scan.vertices)),
        tile("Its new shapes: a smile", FACE, head(rig.pose(weights_of(SMILE, rig)))),
        tile("Its new shapes: a wink", FACE, head(rig.pose(weights_of(WINK, rig)))),
    ]


def tension(folder: Path) -> list[Image.Image]:
    from tools.tension_renders import tension_renders  # the only picture that needs Blender

    return [labelled(*each) for each in tension_renders(folder, TILE)]


PICTURES = {
    draw.__name__: draw
    for draw in (anatomy, driven_keys, corrector, hand_network, landmarks, muscles, fit_scan, tension)
}


def main() -> None:
    for name in sys.argv[1:] or PICTURES:
        with TemporaryDirectory() as folder:
            tiles = PICTURES[name](Path(folder))
        Image.fromarray(np.hstack(tiles)).save(IMAGES / f"{name}.jpg", quality=88)


if __name__ == "__main__":
    main()
