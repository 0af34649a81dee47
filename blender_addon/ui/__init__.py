"""The sidebar of the 3D viewport, and the preferences."""

from .panels import PANELS
from .preferences import FleshKeysPreferences

__all__ = ["CLASSES"]

CLASSES = (FleshKeysPreferences, *PANELS)
