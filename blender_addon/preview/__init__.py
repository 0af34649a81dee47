"""Live Preview and Play Corrector: the simulation, or its network, in the viewport, while the artist works.

`start(face)` turns it on and `stop()` off. In a window a timer calls `tick()`; with none, the caller does.
"""

from . import live
from .hooks import current, making_way, start, stop, tick
from .playback import Playback
from .session import Session

__all__ = ["Playback", "Session", "current", "live", "making_way", "start", "stop", "tick"]
