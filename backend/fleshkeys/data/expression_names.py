"""The VRM expressions that apps look for by name: the presets, and the 52 ARKit shapes of "perfect sync"."""

from collections.abc import Collection, Sequence

from fleshkeys.data.shape_names import ARKIT_NAMES, match_names
from fleshkeys.protocol.vrm_names import PRESETS

_SPELLINGS = {name.casefold(): name for name in (*PRESETS, *ARKIT_NAMES)}


def usual_spelling(name: str) -> str:
    """Return `jawOpen` for `JawOpen`. A name that no app looks for stays as it is."""
    return _SPELLINGS.get(name.casefold(), name)


def expressions_for(shapes: Sequence[str], new_shapes: Collection[str]) -> dict[str, list[str]]:
    """Return the expressions that an avatar should have once it has got `new_shapes`, each with its shapes.

    One new ARKit shape calls for all that the avatar has, since apps want the whole set.
    """
    expressions: dict[str, list[str]] = {}
    for shape, channel in zip(shapes, match_names(ARKIT_NAMES, shapes).channels, strict=True):
        if channel is not None:
            expressions.setdefault(ARKIT_NAMES[channel], []).append(shape)
    if not any(shape in new_shapes for played in expressions.values() for shape in played):
        expressions.clear()
    return expressions | {name: [name] for name in PRESETS if name in new_shapes}
