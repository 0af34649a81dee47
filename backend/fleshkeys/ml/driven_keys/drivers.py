"""The drivers of corrective keys: products of clamped linear ramps, which Blender evaluates without Python.

One ramp over one weight is an in-between, a rising and a falling one make a tent, and ramps over different weights
make a combination. A ramp over a weighted sum is how contact behaves: nothing until the gap is used up, then linear.
Every ramp stays in 0..1, so no pose, however extreme, can push a key past its sculpt.
"""

from dataclasses import dataclass
from string import ascii_letters

import numpy as np

MAX_EXPRESSION_BYTES = 255  # Blender's limit
DECIMALS = 3  # of the numbers in an expression


@dataclass(frozen=True, eq=False)
class DriverTerm:
    """The product over ramps r of clamp(slopes[r] · weights + biases[r], 0, 1). With no ramps it is always 1."""

    slopes: np.ndarray  # (R, K)
    biases: np.ndarray  # (R,)

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        """Return the key's value (...,) for the rig's weights (..., K)."""
        return np.clip(weights @ self.slopes.T + self.biases, 0.0, 1.0).prod(axis=-1)

    def rounded_for_blender(self) -> "DriverTerm":
        """Return the term rounded to what `expression` prints, less its smallest slopes if that is too long."""
        term = DriverTerm(self.slopes.round(DECIMALS), self.biases.round(DECIMALS))
        while len(term.expression()) > MAX_EXPRESSION_BYTES:
            magnitudes = np.where(term.slopes != 0, np.abs(term.slopes), np.inf)
            term.slopes.flat[magnitudes.argmin()] = 0.0
        return term

    def in_units(self, units: np.ndarray) -> "DriverTerm":
        """Return the term over values of which `units` (K,) make a weight of 1."""
        return DriverTerm(self.slopes / units, self.biases).rounded_for_blender()

    def variables(self) -> dict[str, int]:
        """Return the index of the weight that each variable of `expression` reads, steepest in the first ramp first."""
        used = np.flatnonzero(self.slopes.any(axis=0)).tolist()
        used.sort(key=lambda index: -self.slopes[0, index])
        return dict(zip(ascii_letters, used, strict=False))

    def expression(self) -> str:
        """Return a "simple expression" for Blender. It holds numbers and one-letter variables, never a user's text."""
        variables = self.variables().items()
        ramps = []
        for slopes, bias in zip(self.slopes, self.biases, strict=True):
            summands = [f"{_format_signed(slopes[index])}*{letter}" for letter, index in variables if slopes[index]]
            if bias or not summands:
                summands.append(_format_signed(bias))
            total = "".join(summands).removeprefix("+")
            ramps.append(f"clamp({total})")
        return "*".join(ramps) or "1"


def _format_signed(number: float) -> str:
    """Return the number with its sign, and without trailing zeros."""
    return f"{number:+.{DECIMALS}f}".rstrip("0").rstrip(".")
