"""Make assets/face_relief.npz: a PCA model of the depth map of a face seen from the front, for `anatomy/relief.py`.

The faces are random mixes of MakeHuman's CC0 identity targets, from the `anny` package. Run it from the repository:

    python tools/make_face_relief.py
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.anatomy.parameters import MEAN_FACE, RELIEF_CAMERA_MM
from fleshkeys.anatomy.relief import MODEL_ASSET
from fleshkeys.data.builtin import builtin_head
from fleshkeys.data.identities import random_identity
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.geometry.raycast import RayTarget
from fleshkeys.geometry.transform import fit_transform
from fleshkeys.runtime.assets import asset_path

# Lengths are in head space. All values were chosen by eye.
FACE_COUNT = 400
MODE_COUNT = 24
CELL_MM = 4.0
GRID_X_MM = (-56, 57)
GRID_Z_MM = (-44, 101)
ALIGNMENT_BALL_MM = ((0, 0, 30), 75)  # centre and radius of the skin by which each face is aligned to the built-in one
LANDMARK_VERTICES = 60  # a landmark moves with the mean of this many of its nearest vertices
MAX_DEPTH_MM = 70  # deeper hits, and misses, count as this
MAX_BEHIND_MEDIAN_MM = 12  # depths are clipped to this far behind a cell's median
FACE_RADII_MM = (56, 76)  # the model covers an ellipse with these radii in X and Z,
FACE_CENTRE_Z_MM = 36  # about this height
EYE_RADII_MM = (17, 8)
MOUTH_HALF_SIZE_MM = (26, 2)


def render_random_faces(
    head: Head, landmarks: np.ndarray, x: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth maps (F, X, Z) of random faces on a grid x, z (X, Z), and their landmarks (F, 3, 3)."""
    random = np.random.default_rng(0)
    outer = np.flatnonzero(head.outer)
    near_landmarks = outer[cKDTree(head.vertices[outer]).query(landmarks, LANDMARK_VERTICES)[1]]
    centre, radius = ALIGNMENT_BALL_MM
    on_face = head.outer & (row_norms(head.vertices - centre) < radius)
    origins = np.c_[x.ravel(), np.full(x.size, -RELIEF_CAMERA_MM), z.ravel()]

    depth_maps = []
    face_landmarks = []
    for _ in range(FACE_COUNT):
        offsets = head.features.to_head.apply_to_vectors(random_identity(random)[head.rig_indices])
        vertices = head.vertices + offsets
        alignment = fit_transform(vertices[on_face], head.vertices[on_face], np.ones(on_face.sum()), scaled=True)
        vertices = alignment(vertices)
        distances = RayTarget(vertices, head.skin).cast_parallel(origins, np.array((0.0, 1.0, 0.0)))
        depth_maps.append(np.minimum(distances - RELIEF_CAMERA_MM, MAX_DEPTH_MM).reshape(x.shape))
        face_landmarks.append(landmarks + (vertices - head.vertices)[near_landmarks].mean(axis=1))
    return np.array(depth_maps, float), np.array(face_landmarks)


def build_model() -> dict[str, np.ndarray]:
    """Return the arrays of the model."""
    head = find_head(builtin_head(), {})
    landmarks = head.features.to_head(np.array([head.features.landmarks[name] for name in MEAN_FACE]))
    x, z = np.meshgrid(np.arange(*GRID_X_MM, CELL_MM), np.arange(*GRID_Z_MM, CELL_MM), indexing="ij")
    depths, face_landmarks = render_random_faces(head, landmarks, x, z)

    # The apertures of the eyes and the mouth show whatever lies behind them, so they are left out. They are filled
    # from the nearest cell outside, so that they do not disturb the slopes.
    eye_x, _, eye_z = landmarks[1]
    in_eye = np.hypot((np.abs(x) - eye_x) / EYE_RADII_MM[0], (z - eye_z) / EYE_RADII_MM[1]) < 1
    in_mouth = (np.abs(x) < MOUTH_HALF_SIZE_MM[0]) & (np.abs(z) < MOUTH_HALF_SIZE_MM[1])
    in_aperture = in_eye | in_mouth
    nearest_x, nearest_z = ndimage.distance_transform_edt(in_aperture, return_indices=True)[1]
    depths = np.minimum(depths, np.median(depths, axis=0) + MAX_BEHIND_MEDIAN_MM)[:, nearest_x, nearest_z]
    in_face = np.hypot(x / FACE_RADII_MM[0], (z - FACE_CENTRE_Z_MM) / FACE_RADII_MM[1]) < 1
    cells = in_face & ~in_aperture

    mean_depth = depths.mean(axis=0)
    mean_landmarks = face_landmarks.mean(axis=0)
    scores, singular_values, components = np.linalg.svd((depths - mean_depth)[:, cells], full_matrices=False)
    landmark_modes = np.tensordot(scores[:, :MODE_COUNT].T, face_landmarks - mean_landmarks, 1)
    return {
        "points": np.stack([x, mean_depth, z], axis=-1)[cells],
        "slopes": np.stack(np.gradient(mean_depth, CELL_MM), axis=-1)[cells],
        "modes": singular_values[:MODE_COUNT, None] * components[:MODE_COUNT] / np.sqrt(FACE_COUNT),
        "landmarks": mean_landmarks,
        "landmark_modes": landmark_modes / np.sqrt(FACE_COUNT),
    }


def main() -> None:
    arrays = {name: array.astype(np.float16) for name, array in build_model().items()}
    np.savez_compressed(asset_path(MODEL_ASSET), **arrays)


if __name__ == "__main__":
    main()
