"""Touch: hands on faces, by the judge and by NePHIM's table 3, and a ball in the cheek of each character.

python -m benchmarks.touch [hands] [ball] [--rig NAME]...
"""

import numpy as np
import trimesh

from benchmarks.close_up import character
from benchmarks.outside import DATA, RIGS, row, run_parts, table, tool
from fleshkeys import Collider, Face, Frame, load_rig
from fleshkeys.anatomy.parts import Part
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.sim.gestures.animation import pinch, poke, stroke
from fleshkeys.sim.gestures.target import GestureTarget

CHARACTERS = tuple(path.stem for path in sorted((DATA / "characters").glob("*.json")))
BALL_RADII_MM = (8.0, 15.0)
BALL_DEPTHS_MM = (-6.0, -2.0, 2.0, 5.0, 8.0, 8.0)
BALL_LIMIT_MM = 0.3
POKE_MM = 5.0
PRESSING_MM = 1.0  # as in the judge's hover
FREE_MM = 0.1  # a frame whose deepest vertex is less deep than this is free of collision
SHOWN = ("input_depth_mm", "depth_mm", "hover_mm", "dent_only_pct", "new_creases_per_frame", "new_crossings_per_frame")


def shots(name, stage):
    if name == "ict":
        given = np.load(DATA / "hands/poke_cheek.npz")
        yield "poke_cheek.npz", [Collider(vertices, given["triangles"]) for vertices in given["frames"]]
    for place in ("cheek", "lip", "nose", "chin"):
        yield f"poke, {place}", poke(stage, place, POKE_MM).colliders()
    yield "stroke", stroke(stage).colliders()
    yield "pinch", pinch(stage).colliders()


def largest_gap(judge, rig, results, hands):
    """The hover, but to the nearest point of any triangle of the skin, in mm."""
    triangles = rig.triangles[rig.skin[rig.triangles].all(axis=1)]
    gaps = [0.0]
    for result, hand in zip(results, hands, strict=True):
        vertices = 1000 * hand.vertices
        if judge.signed_distance(rig.vertices[rig.skin], vertices, hand.triangles).min() < -PRESSING_MM:
            from_hand = np.abs(judge.signed_distance(vertices, result, triangles)).min()
            from_skin = np.abs(judge.signed_distance(result[rig.skin], vertices, hand.triangles)).min()
            gaps.append(float(min(from_hand, from_skin)))
    return max(gaps)


def hands_on_faces(folder, names):
    judge, frames = tool("judge"), []
    headings = "Depth before", "After", "Hover", "Dent only, %", "Creases", "Crossings", "Gap", "Largest move"
    table("Rig", "Shot", *headings, "Judge")
    for name in filter(RIGS.__contains__, names):
        path = DATA / f"rigs/{name}.npz"
        face, judged = Face(load_rig(path)), judge.Rig(path)
        skin = judged.skin
        for label, hands in shots(name, GestureTarget.from_face(face)):
            results = list(face.play(Frame(face.rig.vertices, collider=hand) for hand in hands))
            after = 1000 * np.array([result.vertices for result in results])
            hand, cache = folder / "hand.npz", folder / "out.pc2"
            np.savez(hand, frames=[h.vertices for h in hands], triangles=hands[0].triangles)
            judge.write_pc2(cache, after)
            figures = judge.touch(path, hand, cache)
            short = [key for key, limit in judge.LIMITS["touch"].items() if not figures[key] <= limit]
            shown = (round(float(figures[key]), 2) for key in SHOWN)
            gap = largest_gap(judge, judged, after, hands)
            row(name, label, *shown, gap, float(row_norms(after - after[0]).max()), ", ".join(short) or "passes")
            for x, hand, result in zip(after, hands, results, strict=True):
                pair = (
                    -judge.signed_distance(pose[skin], 1000 * hand.vertices, hand.triangles)
                    for pose in (1000 * face.rig.vertices, x)
                )
                frames.append([*(depths[depths > 0] for depths in pair), result.figures.too_deep_mm])

    if not frames:
        return
    print()
    table("", "Frames with contact", "Free of collision, %", "Mean depth of the vertices inside", "Deepest", "Too deep")
    touched = [frame for frame in frames if frame[0].max(initial=0) > FREE_MM]
    for side, label in enumerate(("Before", "After")):
        inside = np.concatenate([frame[side] for frame in touched])
        free = 100 * float(np.mean([frame[side].max(initial=0) < FREE_MM for frame in touched]))
        depths = (float(inside.mean()), float(inside.max())) if len(inside) else (0, 0)
        row(label, len(touched), free, *depths, sum(frame[2] > 0 for frame in touched))


def depth_in_ball(corners, centre, radius):
    """How far the deepest point of any of the triangles (T, 3, 3) is inside a true sphere. It samples nothing."""
    sizes = row_norms(corners - corners[:, :1]).max(axis=1)
    near = corners[row_norms(corners[:, 0] - centre) < radius + sizes]
    if not len(near):
        return 0.0
    closest = trimesh.triangles.closest_point(near, np.tile(centre, (len(near), 1)))
    return max(float(radius - np.nanmin(row_norms(closest - centre))), 0.0)


def ball_in_cheeks(folder, names):
    """The worst frame of a ball that is pressed in, and of one that is there from the start, in life-size mm."""
    table("Rig", "Radius", "Depth before", "Reported", "After", "Reported", "Other pieces, after", "Limit")
    for name in names:
        path = DATA / f"rigs/{name}.npz" if name in RIGS else character(DATA / f"characters/{name}.json", folder)[0]
        face = Face(load_rig(path))
        target, head = GestureTarget.from_face(face), face._head
        to_head = target.to_rig.inverse()
        point, normal = target.place("cheek")
        skin, others = (head.rig_indices[head.triangles[(head.part == Part.SKIN) == side]] for side in (True, False))
        for radius in BALL_RADII_MM:
            ball = trimesh.creation.icosphere(4, radius)
            centres = [point + (radius - depth) * normal for depth in BALL_DEPTHS_MM]
            shot = [
                Frame(face.rig.vertices, collider=Collider(target.to_rig(ball.vertices + c), ball.faces))
                for c in centres
            ]
            results = [*face.play(shot), face.correct(shot[-1])]
            posed = [(to_head(r.vertices), centre) for r, centre in zip(results, [*centres, centres[-1]], strict=True)]
            after, in_others = (max(depth_in_ball(x[t], c, radius) for x, c in posed) for t in (skin, others))
            row(
                name,
                radius,
                depth_in_ball(to_head(face.rig.vertices)[skin], centres[-1], radius),
                max(result.figures.touch_depth_before_mm for result in results),
                after,
                max(result.figures.touch_depth_after_mm for result in results),
                in_others,
                "met" if after <= BALL_LIMIT_MM else "missed",
            )


if __name__ == "__main__":
    run_parts("touch", __doc__, {"hands": hands_on_faces, "ball": ball_in_cheeks}, "--rig", (*RIGS, *CHARACTERS))
