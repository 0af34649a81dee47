"""Markers as text: on each line x, y, z on the source and then x, y, z on the target."""

import math
import os

import numpy as np

from fleshkeys.formats.cells import number
from fleshkeys.formats.files import about, existing, read_text
from fleshkeys.portable.errors import FleshKeysError


def load_markers(path: str | os.PathLike[str]) -> np.ndarray:
    """(M, 2, 3). Numbers are parted by spaces or commas; empty lines and what follows a `#` are passed over."""
    with about(path):
        markers = []
        for count, line in enumerate(read_text(existing(path)).split("\n"), 1):
            if values := [number(cell) for cell in line.partition("#")[0].replace(",", " ").split()]:
                if len(values) != 6 or not all(map(math.isfinite, values)):
                    raise FleshKeysError(f"Line {count} is no marker. Give x y z on the source, then on the target.")
                markers.append(values)
        return np.reshape(markers, (-1, 2, 3))
