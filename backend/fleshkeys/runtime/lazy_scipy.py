"""The parts of scipy beyond `sparse`, imported on first use. Together they take as long to import as Warp does, and a
cached face's frames need none of them.

scipy's own lazy attributes would not do: its packages import each other's insides, which fails if two threads start.
"""

import threading
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Rotation", "blas", "cKDTree", "cdist", "csgraph", "lapack", "linalg", "ndimage", "splu", "spsolve"]

_IMPORTING = threading.RLock()


class _Lazy:
    """Stands for a module, or for a class or a function in it."""

    def __init__(self, module: str, member: str = "") -> None:
        self._module = module
        self._member = member

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._target(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as `inspect` and `typing` probe for
            raise AttributeError(name)
        return getattr(self._target, name)

    @cached_property
    def _target(self) -> Any:
        with _IMPORTING:
            module = import_module(self._module)
        return getattr(module, self._member) if self._member else module


if TYPE_CHECKING:
    from scipy import linalg, ndimage
    from scipy.linalg import blas, lapack
    from scipy.sparse import csgraph
    from scipy.sparse.linalg import splu, spsolve
    from scipy.spatial import cKDTree
    from scipy.spatial.distance import cdist
    from scipy.spatial.transform import Rotation
else:
    linalg = _Lazy("scipy.linalg")
    ndimage = _Lazy("scipy.ndimage")
    blas = _Lazy("scipy.linalg.blas")
    lapack = _Lazy("scipy.linalg.lapack")
    csgraph = _Lazy("scipy.sparse.csgraph")
    splu = _Lazy("scipy.sparse.linalg", "splu")
    spsolve = _Lazy("scipy.sparse.linalg", "spsolve")
    cKDTree = _Lazy("scipy.spatial", "cKDTree")
    cdist = _Lazy("scipy.spatial.distance", "cdist")
    Rotation = _Lazy("scipy.spatial.transform", "Rotation")
