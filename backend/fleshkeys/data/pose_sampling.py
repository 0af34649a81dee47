"""Sample the blendshape weights of a training dataset.

A recording shows which shapes go together, but not all that the face will be asked to do. So a dataset has three
parts: recorded poses picked by farthest point sampling, augmentations of those, and random combinations of shapes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleshkeys.data import parameters as params
from fleshkeys.data.shape_names import canonical_name
from fleshkeys.protocol.errors import FleshKeysError


@dataclass(frozen=True, eq=False)
class ShapeRelations:
    """How a rig's shapes relate to one another, as pairs of their indices."""

    dependencies: list[tuple[int, int]]  # the first only undoes part of the second, as `mouthClose` does `jawOpen`
    opposed: list[tuple[int, int]]  # they move the same skin opposite ways, as `jawLeft` and `jawRight` do
    mirrored: list[tuple[int, int]]  # the left and right of one action
    overlap: np.ndarray  # (K, K) from 0 to 1: how far two shapes move the same skin


def find_shape_relations(effects: np.ndarray, names: Sequence[str]) -> ShapeRelations:
    """Infer the relations from the shapes' deltas `effects` (K, V, 3). Familiar names add to what the deltas show."""
    deltas = _subsample_moving_vertices(effects)
    lengths = np.linalg.norm(deltas, axis=2)
    sizes = np.maximum(np.linalg.norm(lengths, axis=1), 1e-30)
    flat = deltas.reshape(len(deltas), -1)
    cosine = flat @ flat.T / np.outer(sizes, sizes)
    overlap = lengths @ lengths.T / np.outer(sizes, sizes)
    canonical = [canonical_name(name) for name in names]
    stems = [name.stem for name in canonical]

    dependencies = []
    opposed = []
    mirrored = []
    for shape in range(len(deltas)):
        undone = _shapes_undone_by(shape, deltas, lengths, sizes)
        if stems[shape] == "mouthclose" and "jawopen" in stems:
            dependencies.append((shape, stems.index("jawopen")))
        elif undone.any():
            dependencies.append((shape, int(np.argmax(sizes * undone))))

        for other in range(shape):
            smaller, larger = sorted((sizes[shape], sizes[other]))
            similar_size = larger < params.SIMILAR_SIZE_RATIO * smaller
            left_and_right = stems[shape] == stems[other] and canonical[shape].side != canonical[other].side
            opposed_by_motion = similar_size and cosine[shape, other] < params.OPPOSED_COSINE
            opposed_by_name = left_and_right and cosine[shape, other] < params.OPPOSED_SIDES_COSINE
            if opposed_by_motion or opposed_by_name:
                opposed.append((shape, other))
            elif left_and_right:
                mirrored.append((shape, other))
    return ShapeRelations(dependencies, opposed, mirrored, overlap)


def _subsample_moving_vertices(deltas: np.ndarray) -> np.ndarray:
    """Return the deltas (K, V, 3) at a bounded number of the vertices that any of them moves."""
    moving = np.flatnonzero(np.any(deltas, axis=(0, 2)))
    stride = len(moving) // params.RELATION_MAX_VERTICES + 1
    return deltas[:, moving[::stride]].astype(np.float64)


def _shapes_undone_by(shape: int, deltas: np.ndarray, lengths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the mask (K,) of the large shapes whose motion this one mostly reverses, where it acts most.

    `lengths` (K, V) and `sizes` (K,) are the norms of the deltas (K, V, 3), for each vertex and over all of them.
    """
    vertex_weights = lengths[shape] ** 2
    products = deltas.reshape(len(deltas), -1) @ (deltas[shape] * vertex_weights[:, None]).ravel()
    squared_norms = lengths**2 @ vertex_weights
    own_squared_norm = vertex_weights @ vertex_weights
    mostly_reversed = products < -params.UNDO_MIN_FRACTION * squared_norms
    antiparallel = products < -params.UNDO_MIN_COSINE * np.sqrt(squared_norms * own_squared_norm)
    large = sizes > max(params.SIMILAR_SIZE_RATIO * sizes[shape], params.UNDONE_MIN_RELATIVE_SIZE * sizes.max())
    comparable_travel = lengths[shape].max() > params.UNDO_MIN_PEAK_RATIO * lengths.max(axis=1)
    return mostly_reversed & antiparallel & large & comparable_travel


def sample_poses(
    deltas: np.ndarray,
    names: Sequence[str],
    recorded: np.ndarray | None = None,
    count: int = 600,
    signed: np.ndarray | None = None,
) -> np.ndarray:
    """Return the weights (count, K) of poses to simulate. The same input always gives the same poses.

    deltas: (K, V, 3), each shape's at weight 1.
    recorded: (F, K), a take's weights in time order.
    signed: (K,), the mask of the shapes that also go to -1, as a bone's rotation does.

    The first pose is the neutral. Poses made from a recording stay in its order, so that a contiguous run of them can
    be held out for validation without its neighbours leaking into the training set.
    """
    if not len(deltas) or not np.any(deltas):
        raise FleshKeysError("The rig has no shapes that move it, so there is nothing to drive correctives from.")
    shape_count = len(deltas)
    random = np.random.default_rng(0)
    relations = find_shape_relations(deltas, names)
    if signed is None:
        signed = np.zeros(shape_count, bool)

    poses = np.zeros((0, shape_count))
    if recorded is not None:
        kept_rows = select_diverse_poses(deltas, recorded, round(params.RECORDED_FRACTION * count))
        base_rows = random.choice(kept_rows, round(params.AUGMENTED_FRACTION * count))
        augmented = [
            _augment(recorded[row], recorded[random.choice(kept_rows)], relations, random) for row in base_rows
        ]
        low = np.minimum(recorded.min(axis=0), -1.0 * signed)
        high = np.maximum(recorded.max(axis=0), 1.0)
        poses = np.clip([*recorded[kept_rows], *augmented], low, high)
        time_order = np.argsort([*kept_rows, *base_rows], kind="stable")
        poses = poses[time_order][: count - 1]

    primaries = np.resize(random.permutation(shape_count), count - 1 - len(poses))
    combinations = np.array([_random_combination(primary, signed, relations, random) for primary in primaries])
    positions = np.linspace(0, len(poses), len(primaries)).astype(int)
    poses = np.insert(poses, positions, combinations.reshape(-1, shape_count), axis=0)
    return np.vstack([np.zeros(shape_count), poses])


def select_diverse_poses(deltas: np.ndarray, recorded: np.ndarray, count: int) -> np.ndarray:
    """Return the sorted indices of up to `count` rows of `recorded` (F, K), by farthest point sampling.

    Each shape of `deltas` (K, V, 3) is weighted by its largest displacement, not by its area, so that a blink is as
    far from the neutral as a slightly open jaw.
    """
    points = recorded * np.sqrt(np.linalg.norm(deltas, axis=2).max(axis=1))
    distances = np.linalg.norm(points, axis=1) + 1e-30
    selected: list[int] = []
    while len(selected) < max(count, 1) and distances.max() > 0:
        farthest = int(distances.argmax())
        selected.append(farthest)
        distances = np.minimum(distances, np.linalg.norm(points - points[farthest], axis=1))
    return np.sort(selected)


def _augment(pose: np.ndarray, other: np.ndarray, relations: ShapeRelations, random: np.random.Generator) -> np.ndarray:
    """Mix a recorded pose (K,) with another (K,), scale each weight a little, and add an offset to a few."""
    count = len(pose)
    mix = random.uniform(*params.AUGMENT_MIX) + random.normal(0, params.AUGMENT_MIX_STD, count)
    mix = np.clip(mix, 0, 1)
    gain = random.uniform(*params.AUGMENT_GAIN) * random.lognormal(0, params.AUGMENT_GAIN_LOG_STD, count)
    has_offset = random.random(count) < params.AUGMENT_OFFSET_SHAPES / count
    offset = has_offset * random.uniform(*params.AUGMENT_OFFSET, count)
    for a, b in relations.mirrored:
        if random.random() < params.AUGMENT_SYMMETRY_PROBABILITY:
            mix[a] = mix[b]
            gain[a] = gain[b]
            offset[a] = offset[b]
    weights = gain * (pose + mix * (other - pose)) + offset

    # The result may break a relation only as far as the recorded poses do.
    for a, b in relations.opposed:
        weaker = a if weights[a] < weights[b] else b
        weights[weaker] = min(weights[weaker], max(pose[weaker], other[weaker]))
    for shape, required in relations.dependencies:
        recorded_excess = max(pose[shape] - pose[required], other[shape] - other[required], 0.0)
        limit = max(min(weights[required], 1.0), 0.0) + recorded_excess
        weights[shape] = min(weights[shape], limit)
    return weights


def _random_combination(
    primary: int, signed: np.ndarray, relations: ShapeRelations, random: np.random.Generator
) -> np.ndarray:
    """Return weights (K,) that combine a primary shape with a few secondary ones.

    Shapes that move the same skin as the primary one are drawn most often, since linear blending fails there.
    """
    count = len(signed)
    odds = relations.overlap[primary] + params.SECONDARY_BASE_ODDS
    secondary_count = min(random.integers(0, params.SECONDARY_MAX_COUNT + 1), count)
    secondary = random.choice(count, secondary_count, replace=False, p=odds / odds.sum())
    background = random.exponential(params.BACKGROUND_MEAN_WEIGHT, count)
    has_background = random.random(count) < random.random()
    weights = background * has_background
    weights[secondary] = random.uniform(*params.SECONDARY_WEIGHT, len(secondary))
    weights[primary] = min(random.uniform(*params.PRIMARY_WEIGHT), 1.0)

    for a, b in relations.mirrored:
        if random.random() < params.COMBINATION_SYMMETRY_PROBABILITY:
            weights[[a, b]] = max(weights[a], weights[b]) * random.uniform(*params.COMBINATION_SYMMETRY_GAIN, 2)
    for shape, required in relations.dependencies:
        if shape == primary:
            weights[required] = max(weights[required], random.uniform(weights[shape], 1.0))
    for a, b in relations.opposed:
        weaker = a if weights[a] < weights[b] else b
        weights[weaker] = 0.0
    for shape, required in relations.dependencies:
        weights[shape] = min(weights[shape], weights[required])

    signs = np.where(signed, random.choice([-1.0, 1.0], count), 1.0)
    return np.minimum(weights, 1.0) * signs
