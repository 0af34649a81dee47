"""A VRM's expressions as shapes of its rig, and the rig's shapes as its expressions.

The morph targets stay shapes, and the expressions follow them. An expression that has the name of a target takes its
place, since it is what apps play.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from fleshkeys.data.expression_names import expressions_for
from fleshkeys.data.rig import Rig
from fleshkeys.data.shape_names import canonical_name
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.io.vrm import Binds, Expression, add_expression, has_vrm_extension, read_expressions
from fleshkeys.protocol.limits import check_rig_size

TargetKey = tuple[int, int]  # a node, and the index of one of its morph targets


class TargetPlace(NamedTuple):
    """Where a morph target is in the rig."""

    shape: str
    rows: slice


class VrmShapes:
    """Any other glTF file has no expressions, and gets none."""

    def __init__(self, file: GltfFile, places: Mapping[TargetKey, TargetPlace]) -> None:
        self._file = file
        self._places = places
        self._expressions = read_expressions(file)
        self._targets: dict[str, list[TargetKey]] = {}  # of each shape
        for key, place in places.items():
            self._targets.setdefault(place.shape, []).append(key)
        canonical = {shape: canonical_name(shape) for shape in self._targets}

        self.blends: dict[str, Expression] = {}  # by shape: the expressions that are more than a target's namesake
        for name, expression in self._expressions.items():
            if binds := self._binds(expression):
                wanted = canonical_name(name)
                namesakes = [places[key].shape for key in binds if canonical[places[key].shape] == wanted]
                shape = namesakes[0] if namesakes and name not in namesakes else name
                if binds != dict.fromkeys(self._targets.get(shape, ()), 1.0):
                    self.blends.setdefault(shape, expression)

    def added_to(self, rig: Rig) -> Rig:
        """Return the rig of the file's morph targets with the expressions among its shapes."""
        if not self.blends:
            return rig
        targets = dict(zip(rig.shape_names, rig.shape_deltas, strict=True))
        check_rig_size(len(rig.vertices), len(rig.triangles), len({*targets, *self.blends}))
        shapes = dict(targets)
        for name, expression in self.blends.items():
            shapes[name] = np.zeros(rig.vertices.shape, np.float32)
            for key, weight in self._binds(expression).items():
                shape, rows = self._places[key]
                shapes[name][rows] += weight * targets[shape][rows]
        return Rig(rig.vertices, rig.triangles, tuple(shapes), np.array(list(shapes.values())))

    def target_weights(self, shape: str) -> dict[str, float]:
        """Return the weight at which a shape plays the morph targets of each name."""
        if shape not in self.blends:
            return {shape: 1.0}
        return {self._places[key].shape: weight for key, weight in self._binds(self.blends[shape]).items()}

    def bind(self, written: Collection[str], added: Mapping[str, list[TargetKey]]) -> None:
        """Bring the expressions up to date, once the `written` shapes have changed and some have `added` targets."""
        if not (has_vrm_extension(self._file) and written):
            return
        plays = {shape: dict.fromkeys(keys, 1.0) for shape, keys in self._targets.items()}
        plays |= {shape: self._binds(expression) for shape, expression in self.blends.items()}
        for shape, keys in added.items():
            if shape in self.blends:
                plays[shape] = dict.fromkeys(keys, 1.0)
                self.blends[shape].set_binds(plays[shape])
            else:
                plays[shape] = plays.get(shape, {}) | dict.fromkeys(keys, 1.0)
                self._extend_binds(shape, keys)
        for name, shapes in expressions_for(list(plays), written).items():
            expression = self._expressions.get(name) or add_expression(self._file, name)
            if expression.is_empty:
                expression.set_binds({key: weight for shape in shapes for key, weight in plays[shape].items()})

    def _binds(self, expression: Expression) -> Binds:
        return {key: weight for key, weight in expression.binds().items() if key in self._places}

    def _extend_binds(self, shape: str, keys: list[TargetKey]) -> None:
        """A shape has come to move more meshes, so whatever plays it must play their targets too."""
        for expression in self._expressions.values():
            binds = expression.binds()
            if weight := max((binds.get(key, 0.0) for key in self._targets.get(shape, ())), default=0.0):
                for key in keys:
                    expression.bind(*key, min(weight, 1.0))
