"""The extensions of VRM 0.x and 1.0 [VRM2022], behind one interface: the humanoid map and the expressions."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fleshkeys.data.expression_names import usual_spelling
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.protocol.vrm_names import PRESETS, from_vrm0, to_vrm0

DAMAGED_EXTENSION = (LookupError, TypeError, ValueError, AttributeError)  # which is ignored: the mesh is still good

Binds = dict[tuple[int, int], float]  # the weight of each morph target, by its node and its index

_VRM0 = "VRM"
_VRM1 = "VRMC_vrm"
_VRM0_FULL_WEIGHT = 100
_MATERIAL_BINDS = ("materialValues", "materialColorBinds", "textureTransformBinds")


@dataclass(frozen=True, eq=False)
class Expression:
    """An entry of the document: an expression of 1.0, or a blend shape group of 0.x."""

    file: GltfFile
    name: str
    entry: dict[str, Any]

    @property
    def is_empty(self) -> bool:
        return not any(self.entry.get(key) for key in (self._binds_key, *_MATERIAL_BINDS))

    def binds(self) -> Binds:
        """Return the morph targets that it plays. Damaged binds are left out."""
        binds: Binds = {}
        with suppress(*DAMAGED_EXTENSION):
            for bind in self.entry[self._binds_key]:
                with suppress(*DAMAGED_EXTENSION, OverflowError):
                    nodes, weight = self._nodes_and_weight(bind)
                    for key in [(node, bind["index"]) for node in nodes if weight > 0]:
                        binds[key] = binds.get(key, 0.0) + min(weight, 1.0)
        return binds

    def bind(self, node: int, index: int, weight: float) -> None:
        if _is_vrm1(self.file):
            bind = {"node": node, "index": index, "weight": weight}
        else:
            bind = {"mesh": self.file.item("nodes", node)["mesh"], "index": index, "weight": weight * _VRM0_FULL_WEIGHT}
        self.entry[self._binds_key] = [*(self.entry.get(self._binds_key) or ()), bind]

    def set_binds(self, binds: Binds) -> None:
        self.entry.pop(self._binds_key, None)
        for (node, index), weight in binds.items():
            self.bind(node, index, weight)

    @property
    def _binds_key(self) -> str:
        return "morphTargetBinds" if _is_vrm1(self.file) else "binds"

    def _nodes_and_weight(self, bind: dict[str, Any]) -> tuple[list[int], float]:
        if _is_vrm1(self.file):
            return [bind["node"]], float(bind["weight"])
        nodes = [index for index, node in enumerate(self.file.document["nodes"]) if node.get("mesh") == bind["mesh"]]
        return nodes, float(bind["weight"]) / _VRM0_FULL_WEIGHT


def has_vrm_extension(file: GltfFile) -> bool:
    return any(name in file.document.get("extensions", {}) for name in (_VRM0, _VRM1))


def humanoid_map(file: GltfFile) -> dict[str, int]:
    """Return the node of each of VRM's bones. Without a sound map, raise one of DAMAGED_EXTENSION."""
    bones = _extension(file)["humanoid"]["humanBones"]
    if _is_vrm1(file):
        return {name: bone["node"] for name, bone in bones.items()}
    return {bone["bone"]: bone["node"] for bone in bones}


def read_expressions(file: GltfFile) -> dict[str, Expression]:
    """Return the expressions by name. Of two with one name, the first that does anything counts."""
    expressions: dict[str, Expression] = {}
    with suppress(*DAMAGED_EXTENSION):
        for spelling, entry in _entries(file):
            name = usual_spelling(spelling)
            if name and isinstance(entry, dict) and (name not in expressions or expressions[name].is_empty):
                expressions[name] = Expression(file, name, entry)
    return expressions


def add_expression(file: GltfFile, name: str) -> Expression:
    """Add an expression that plays nothing yet."""
    entry: dict[str, Any] = {"isBinary": False}
    if _is_vrm1(file):
        kind = "preset" if name in PRESETS else "custom"
        _extension(file).setdefault("expressions", {}).setdefault(kind, {})[name] = entry
    else:
        entry["name"], entry["presetName"] = to_vrm0(name)
        entry["materialValues"] = []
        _extension(file).setdefault("blendShapeMaster", {}).setdefault("blendShapeGroups", []).append(entry)
    return Expression(file, name, entry)


def _is_vrm1(file: GltfFile) -> bool:
    return _VRM1 in file.document["extensions"]


def _extension(file: GltfFile) -> dict[str, Any]:
    return file.document["extensions"][_VRM1 if _is_vrm1(file) else _VRM0]


def _entries(file: GltfFile) -> Iterator[tuple[str, Any]]:
    if _is_vrm1(file):
        for kind in ("preset", "custom"):
            yield from _extension(file)["expressions"].get(kind, {}).items()
    else:
        for group in _extension(file)["blendShapeMaster"]["blendShapeGroups"]:
            yield from_vrm0(str(group.get("name") or ""), str(group.get("presetName"))), group
