"""Random identities: the built-in head under random linear mixes of MakeHuman's morph targets."""

from functools import cache

import numpy as np

from fleshkeys.data import makehuman
from fleshkeys.data import parameters as params
from fleshkeys.data.builtin import builtin_head
from fleshkeys.runtime.lazy_scipy import cKDTree

_AGES = ("child", "young", "old")
_FEATURES = ("head", "forehead", "eyebrows", "eyes", "nose", "cheek", "mouth", "chin")


def random_identity(random: np.random.Generator) -> np.ndarray:
    """Return offsets (V, 3), in metres, that turn the built-in head into a random other person's."""
    body_types, features = _morph_targets()
    feature_weights = random.uniform(*params.IDENTITY_FEATURE_WEIGHT, len(features))
    feature_weights *= random.random(len(features)) < params.IDENTITY_FEATURE_PROBABILITY
    body_type_weights = random.dirichlet(np.full(len(body_types), params.IDENTITY_BODY_TYPE_CONCENTRATION))
    return np.tensordot(body_type_weights, body_types, 1) + np.tensordot(feature_weights, features, 1)


@cache
def _morph_targets() -> tuple[np.ndarray, np.ndarray]:
    """Return two sets of offsets (N, V, 3) of the built-in head: for whole body types, and for single features."""
    base = makehuman.read_base_mesh()
    head_vertices = cKDTree(base.vertices - base.joint("head")).query(builtin_head().vertices)[1]
    folder = makehuman.data_file(makehuman.BASE_MESH).parents[1] / "targets"

    def read_targets(pattern: str) -> list[np.ndarray]:
        """Read the targets that match a glob pattern. A left target and its right twin are summed into one."""
        targets = []
        for path in sorted(folder.glob(pattern)):
            name = f"mpfb2/targets/{path.parent.name}/{path.name}"
            if "/r-" in name:
                continue
            sides = sorted({name, name.replace("/l-", "/r-")})
            targets.append(np.sum([makehuman.read_target(side, base)[head_vertices] for side in sides], axis=0))
        return targets

    body_types = [target for age in _AGES for target in read_targets(f"macrodetails/[ac]*-{age}.target.gz")]
    features = [target for feature in _FEATURES for target in read_targets(f"{feature}/*.target.gz")]
    return np.array(body_types), np.array(features)
