"""The shapes of a rig as an engine has them. Drivers read these, and not the expressions that a VRM blends of them."""

from dataclasses import dataclass

import numpy as np

from fleshkeys.data.rig import Rig
from fleshkeys.io.files import errors_naming_file, require_existing
from fleshkeys.jobs.common.output import RigOrigin


@dataclass(frozen=True, eq=False)
class MorphTargets:
    rig: Rig  # whose T shapes are the targets
    blends: dict[str, dict[str, float]]  # the weights of the targets that each shape of the whole rig plays

    @staticmethod
    def of(rig: Rig, origin: RigOrigin) -> "MorphTargets":
        if not origin.gltf_path:
            return MorphTargets(rig, {name: {name: 1.0} for name in rig.shape_names})

        from fleshkeys.io.gltf import join_meshes, malformed_as_error, vrm_shapes
        from fleshkeys.io.gltf_file import GltfFile

        with errors_naming_file(origin.gltf_path), malformed_as_error():
            file = GltfFile.read(require_existing(origin.gltf_path))
            shapes = vrm_shapes(file)
            targets = join_meshes(file) if shapes.blends else rig
            return MorphTargets(targets, {name: shapes.target_weights(name) for name in rig.shape_names})

    def matrix(self, shapes: tuple[str, ...], targets: tuple[str, ...]) -> np.ndarray:
        """Return the matrix (K, T) from the weights of some shapes to those of some targets."""
        return np.array([[self.blends[shape].get(target, 0.0) for target in targets] for shape in shapes])
