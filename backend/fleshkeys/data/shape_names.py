"""Match a take's channel names to a rig's shape names, by reducing each spelling to a canonical name."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import NamedTuple

from fleshkeys.runtime.assets import asset_path

_TABLE = json.loads(asset_path("shape_names.json").read_text("utf-8"))
_SIDES: dict[str, str] = _TABLE["sides"]
ARKIT_NAMES: tuple[str, ...] = tuple(_TABLE["arkit"])

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\dA-Za-z_]+")
_NAMESPACE = re.compile(r"[.:|/]")
_NUMBERING = re.compile(r"^[A-Za-z]{0,3}_?\d+[_ -]+(?!(?i:left|right)$)(?=\D{4})")  # not the 12 of `AU12_L`
_MESH_TAG = re.compile(r"(?:^|(?<=[.:|/]))[^\W\dLlRr_]_(?=[^.:|/]+$)")  # the `t_` of `teeth.t_jawOpen`
_MAX_SHOWN_LENGTH = 60  # characters of a name in a message

_Key = Callable[[str], Hashable]


class CanonicalName(NamedTuple):
    """A name in canonical form: `Eye_Blink_L` is ("eyeblink", "left")."""

    stem: str
    side: str


@dataclass(frozen=True)
class NameMatch:
    """Which channel drives each shape."""

    channels: tuple[int | None, ...]  # for each shape, an index into the channels
    unmatched_shapes: tuple[str, ...]
    unused_channels: tuple[str, ...]


def canonical_name(name: str) -> CanonicalName:
    """Drop the namespace (`blendShape1.`), the numbering (`AK_09_`), case and separators, and find the side."""
    *namespace, last = _NAMESPACE.split(unicodedata.normalize("NFKC", name).strip())
    if namespace and (last.casefold() in _SIDES or last.isdigit()):  # Blender's `smile.L` and `smile.001`
        last = f"{namespace[-1]}_{last}"
    words = [word.casefold() for word in _WORD.findall(_NUMBERING.sub("", last))]
    if len(words) > 1 and words[-1] in _SIDES:
        return CanonicalName("".join(words[:-1]), _SIDES[words[-1]])
    if len(words) > 1 and words[0] in _SIDES:
        return CanonicalName("".join(words[1:]), _SIDES[words[0]])
    stem = "".join(words) or name
    for suffix in _TABLE["unspaced_sides"]:
        if stem.endswith(suffix) and stem != suffix:
            return CanonicalName(stem.removesuffix(suffix), _SIDES.get(suffix, ""))
    return CanonicalName(stem, "")


def _canonical_name_with_namespace(name: str) -> CanonicalName:
    """Return the canonical name with the namespace kept, since `mouth.open` and `eye.open` differ in nothing else."""
    return canonical_name(_NAMESPACE.sub("_", name))


def match_names(channels: Sequence[str], shapes: Sequence[str], meshes: Sequence[str] | None = None) -> NameMatch:
    """Give each shape the channel of the same name or, failing that, of the same canonical name.

    A channel with no side drives both sides of a shape that the rig has split, unless the rig has it whole as well.
    Where a mesh has a shape in several sets (`AK_25_JawOpen`, `SR_21_Jaw_Open`), a channel drives only that of the set
    which the channels match best. `meshes` names each shape's mesh, if they are not all of one.
    """
    meshes = meshes or [""] * len(shapes)
    matches: dict[int, int | None] = {}
    for mesh in set(meshes):
        indices = [index for index, name in enumerate(meshes) if name == mesh]
        matches.update(zip(indices, _match_mesh(channels, [shapes[index] for index in indices]), strict=True))
    ordered = tuple(matches[index] for index in range(len(shapes)))
    used = set(ordered)
    unmatched_shapes = tuple(name for name, match in zip(shapes, ordered, strict=True) if match is None)
    unused_channels = tuple(name for index, name in enumerate(channels) if index not in used)
    return NameMatch(ordered, unmatched_shapes, unused_channels)


def _match_mesh(channels: Sequence[str], shapes: Sequence[str]) -> list[int | None]:
    """Return, for each shape of one mesh, an index into the channels or None."""
    unsplit_stems = {stem for stem, side in map(canonical_name, shapes) if not side}

    def without_side(shape: str) -> CanonicalName | None:
        stem = canonical_name(shape).stem
        return None if stem in unsplit_stems else CanonicalName(stem, "")

    # From the strictest comparison to the loosest: the key of a channel, and the key of a shape.
    passes: list[tuple[_Key, _Key]] = [
        (str, str),
        (_canonical_name_with_namespace, _canonical_name_with_namespace),
        (canonical_name, canonical_name),
        (canonical_name, without_side),
    ]
    matches: list[int | None] = [None] * len(shapes)
    ranked = _rank_by_set(channels, shapes)
    for channel_key, shape_key in passes:
        used = set(matches)
        available: dict[Hashable, int] = {}
        for index, channel in enumerate(channels):
            if index not in used:
                available.setdefault(channel_key(channel), index)
        driven: set[tuple[int | None, str]] = set()  # each channel with the sides that it has taken
        for index in ranked:
            match = available.get(shape_key(shapes[index]))
            side = canonical_name(shapes[index]).side
            if matches[index] is None and (match, side) not in driven:
                matches[index] = match
                driven.add((match, side))
    return matches


def _rank_by_set(channels: Sequence[str], shapes: Sequence[str]) -> list[int]:
    """Return the shapes' indices, those of the set with most of the channels' names first, then in the rig's order."""
    stems = {canonical_name(channel).stem for channel in channels}
    sets = [_shape_set(shape) for shape in shapes]
    votes = Counter(name for name, shape in zip(sets, shapes, strict=True) if canonical_name(shape).stem in stems)
    return sorted(range(len(shapes)), key=lambda index: -votes[sets[index]])


def _shape_set(name: str) -> tuple[str, bool]:
    """Return what the names of one set share: namespace and tag (`AK_`), and whether they start with a capital."""
    *namespace, last = _NAMESPACE.split(name)
    if namespace and last.casefold() in _SIDES:
        last = namespace.pop()
    bare = _NUMBERING.sub("", last)
    tag = re.sub(r"\d", "", last.removesuffix(bare))
    return ".".join([*namespace, tag]), bare[:1].isupper()


def merge_names(meshes: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], list[list[int]]]:
    """Merge several meshes' shape names into one list. Also returns, for each mesh, its shapes' indices in that list.

    Shapes of different meshes are one shape if their names or canonical names are equal, or differ only by a one-letter
    tag (`teeth.t_jawOpen` follows `face.jawOpen`). The mesh with the most shapes gives the names.
    """
    slot_by_name: dict[str, int] = {}
    slot_by_canonical: dict[CanonicalName, int] = {}
    slots: list[list[int]] = [[] for _ in meshes]
    for mesh in sorted(range(len(meshes)), key=lambda mesh: -len(meshes[mesh])):
        used: set[int] = set()
        reserved = {slot_by_name[name] for name in meshes[mesh] if name in slot_by_name}  # for exact matches
        for name in meshes[mesh]:
            spellings = (name, _MESH_TAG.sub("", name))
            similar = [slot_by_canonical.get(canonical_name(spelling)) for spelling in spellings]
            candidates = [slot_by_name.get(name), *(slot for slot in similar if slot not in reserved)]
            available = [slot for slot in candidates if slot is not None and slot not in used]
            if available:
                slot = available[0]
            else:
                slot = len(slot_by_name)
                slot_by_name[unique_name(name, slot_by_name)] = slot
                slot_by_canonical.setdefault(canonical_name(name), slot)
            used.add(slot)
            slots[mesh].append(slot)
    return tuple(slot_by_name), slots


def unique_name(name: str, used: Container[str]) -> str:
    """Return the name, with a number such as `.001` appended if it is already used."""
    numbered = (f"{name}.{number:03}" for number in count(1))
    return next(candidate for candidate in chain([name], numbered) if candidate not in used)


def format_names(names: Sequence[str], most: int = 8) -> str:
    """Format at most `most` names for a message, as `a, b, c and 4 more`. Control characters are escaped."""
    if not names:
        return "none"
    shown = ", ".join(repr(name[:_MAX_SHOWN_LENGTH])[1:-1] for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
