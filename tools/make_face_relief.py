"""Make assets/face_relief.npz: the mean depth of a face seen from the front, and the ways in which it varies.

The faces are random mixes of MakeHuman's CC0 identity targets, from the `anny` package. Run it from the repository:

    python tools/make_face_relief.py
"""

from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import find_head
from fleshkeys.anatomy.relief import ASSET, CAMERA_MM, NAMES
from fleshkeys.anatomy.visibility import ray_lengths
from fleshkeys.rig import makehuman
from fleshkeys.rig.builtin import builtin_head
from fleshkeys.rig.data import asset_path
from fleshkeys.rig.placement import fit_placement
from fleshkeys.rig.topology import lengths

FACES = 400
MODES = 24
STEP_MM = 4.0
FEATURES = ("head", "forehead", "eyebrows", "eyes", "nose", "cheek", "mouth", "chin")


@cache
def _targets() -> tuple[np.ndarray, np.ndarray]:
    """Offsets (N, V, 3) of the built-in head's vertices: whole types of people, and single features."""
    base = makehuman.read_base_mesh()
    kept = cKDTree(base.vertices - base.joint("head")).query(builtin_head().vertices)[1]
    folder = makehuman.data_file(makehuman.BASE_MESH).parents[1] / "targets"

    def read(pattern: str) -> list[np.ndarray]:
        """Each matching target, joined with its twin on the other side of the face."""
        names = [f"mpfb2/targets/{path.parent.name}/{path.name}" for path in sorted(folder.glob(pattern))]
        twins = [sorted({name, name.replace("/l-", "/r-")}) for name in names if "/r-" not in name]
        return [sum(makehuman.read_target(name, base)[kept] for name in pair) for pair in twins]

    people = [offsets for age in ("child", "young", "old") for offsets in read(f"macrodetails/[ac]*-{age}.target.gz")]
    return np.array(people), np.array([offsets for part in FEATURES for offsets in read(f"{part}/*.target.gz")])


def random_identity(random: np.random.Generator) -> np.ndarray:
    """Offsets (V, 3) in metres that make the built-in head someone else's."""
    people, features = _targets()
    amounts = random.uniform(0, 0.6, len(features)) * (random.random(len(features)) < 0.25)
    return np.tensordot(random.dirichlet(np.full(len(people), 0.15)), people, 1) + np.tensordot(amounts, features, 1)


def main() -> None:
    rig, random = builtin_head(), np.random.default_rng(0)
    head = find_head(rig, {})
    marks = head.features.to_head(np.array([head.features.landmarks[name] for name in NAMES]))
    outer = np.flatnonzero(head.outer)
    around = outer[cKDTree(head.vertices[outer]).query(marks, 60)[1]]
    face = head.outer & (lengths(head.vertices - (0, 0, 30)) < 75)

    x, z = np.meshgrid(np.arange(-56, 57, STEP_MM), np.arange(-44, 101, STEP_MM), indexing="ij")
    origins = np.c_[x.ravel(), np.full(x.size, -CAMERA_MM), z.ravel()]
    depths, places = [], []
    for _ in range(FACES):
        vertices = head.vertices + head.features.to_head.turn(random_identity(random)[head.kept])
        vertices = fit_placement(vertices[face], head.vertices[face], np.ones(face.sum()), scaled=True)(vertices)
        reach = ray_lengths(vertices, head.skin, origins, np.tile((0.0, 1.0, 0.0), (x.size, 1)))
        depths.append(np.minimum(reach - CAMERA_MM, 70).reshape(x.shape))
        places.append(marks + (vertices - head.vertices)[around].mean(axis=1))
    depth, place = np.array(depths, float), np.array(places)

    # Eye openings and the slit of the mouth show whatever lies behind them, so they are left out.
    eye = np.hypot((np.abs(x) - marks[1, 0]) / 17, (z - marks[1, 2]) / 8) < 1
    mouth = (np.abs(x) < 26) & (np.abs(z) < 2)
    lids = ndimage.distance_transform_edt(eye | mouth, return_indices=True)[1]
    depth = np.minimum(depth, np.median(depth, axis=0) + 12)[:, lids[0], lids[1]]
    cells = (np.hypot(x / 56, (z - 36) / 76) < 1) & ~eye & ~mouth
    mean = depth.mean(axis=0)
    slopes = np.stack(np.gradient(mean, STEP_MM), axis=-1)[cells]
    scores, spread, modes = np.linalg.svd((depth - mean)[:, cells], full_matrices=False)
    tables = {
        "points": np.stack([x, mean, z], axis=-1)[cells],
        "slopes": slopes,
        "modes": spread[:MODES, None] * modes[:MODES] / np.sqrt(FACES),
        "landmarks": place.mean(axis=0),
        "landmark_modes": np.tensordot(scores[:, :MODES].T, place - place.mean(axis=0), 1) / np.sqrt(FACES),
    }
    np.savez_compressed(asset_path(ASSET), **{name: table.astype(np.float16) for name, table in tables.items()})


if __name__ == "__main__":
    main()
