"""The table of drivers that travels in a GLB, and the reference for evaluating it. Formats describes it.

A driver is a product of ramps, and a ramp is a sum of weights that is clamped to 0..1. Shapes are named by plain
strings, which are never parsed or run.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import FleshKeysError

VERSION = 1
TABLE_KEY = "driverTable"  # in asset.extras.fleshkeys

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_SUMMAND = re.compile(rf"([+-]?{_NUMBER})(?:\*([A-Za-z]))?")
_RAMP = re.compile(rf"clamp\((-?{_NUMBER}(?:\*[A-Za-z])?(?:[+-]{_NUMBER}(?:\*[A-Za-z])?)*)\)")


@dataclass(frozen=True)
class Ramp:
    bias: float
    slopes: dict[str, float]  # by the name of a shape


@dataclass(frozen=True)
class Driver:
    shape: str
    ramps: tuple[Ramp, ...]

    @staticmethod
    def from_expression(shape: str, expression: str, variables: Mapping[str, str]) -> "Driver":
        """Read an expression as we write it for Blender. `variables` gives the shape that each letter reads."""
        sums = _RAMP.findall(expression)
        if expression != ("*".join(f"clamp({each})" for each in sums) or "1"):
            raise FleshKeysError(f'The driver of "{shape}" is not a product of ramps. Fit the correctives again.')
        ramps = []
        for total in sums:
            bias = 0.0
            slopes: dict[str, float] = {}
            for number, letter in _SUMMAND.findall(total):
                if not letter:
                    bias += float(number)
                elif letter in variables:
                    slopes[variables[letter]] = slopes.get(variables[letter], 0.0) + float(number)
                else:
                    raise FleshKeysError(f'The driver of "{shape}" has no shape for {letter}. Fit it again.')
            ramps.append(Ramp(bias, slopes))
        return Driver(shape, tuple(ramps))

    @property
    def inputs(self) -> set[str]:
        return {name for ramp in self.ramps for name in ramp.slopes}


def drive(drivers: Sequence[Driver], names: Sequence[str], weights: np.ndarray) -> np.ndarray:
    """Return the weights (F, K) of the shapes that are named, with those of the driven shapes set by their drivers."""
    column = {name: index for index, name in enumerate(names)}
    given = np.asarray(weights, float)
    driven = given.copy()
    for driver in drivers:
        if missing := sorted({driver.shape, *driver.inputs} - column.keys()):
            raise FleshKeysError(
                f'A driver needs the shape "{missing[0]}", which the rig does not have. Fit the correctives again.'
            )
        value = np.ones(len(given))
        for ramp in driver.ramps:
            total = ramp.bias + sum(slope * given[:, column[name]] for name, slope in ramp.slopes.items())
            value *= np.clip(total, 0, 1)
        driven[:, column[driver.shape]] = value
    return driven


def to_table(drivers: Sequence[Driver]) -> dict[str, Any]:
    """Return the table as JSON data."""
    rows = [
        {"shape": driver.shape, "ramps": [{"bias": ramp.bias, "slopes": ramp.slopes} for ramp in driver.ramps]}
        for driver in drivers
    ]
    return {"version": VERSION, "drivers": rows}


def from_table(table: Any) -> list[Driver]:
    """Return the drivers of JSON data. Members that are not known are ignored."""
    try:
        if _finite(table["version"]) > VERSION:
            raise FleshKeysError("The drivers were made by a newer FleshKeys. Update it.")
        drivers = [Driver(row["shape"], tuple(map(_read_ramp, row["ramps"]))) for row in table["drivers"]]
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FleshKeysError("The table of drivers is damaged. Fit the correctives again.") from error
    check_drivers(drivers)
    return drivers


def check_drivers(drivers: Sequence[Driver]) -> None:
    """Raise FleshKeysError unless the drivers can be evaluated in any order."""
    shapes = [driver.shape for driver in drivers]
    inputs = {name for driver in drivers for name in driver.inputs}
    if not all(isinstance(name, str) for name in (*shapes, *inputs)):
        raise FleshKeysError("A driver names a shape by something that is not text. Fit the correctives again.")
    if len(set(shapes)) < len(shapes) or inputs.intersection(shapes):
        raise FleshKeysError("A shape has two drivers, or a driver reads a driven shape. Fit the correctives again.")


def _read_ramp(ramp: Any) -> Ramp:
    return Ramp(_finite(ramp["bias"]), {name: _finite(slope) for name, slope in ramp["slopes"].items()})


def _finite(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)
