"""Live Preview: the simulation in the viewport, while the artist works.

`start(face)` turns it on and `stop()` off. In a window a timer calls `tick()`; with none, the caller does.
"""

from .hooks import current, making_way, start, stop, tick

__all__ = ["current", "making_way", "start", "stop", "tick"]
