"""The sidebar of the 3D viewport."""

from .panels import CLASSES

__all__ = ["CLASSES"]
