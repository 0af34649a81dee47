"""Flesh and bone for face rigs.

The public names are imported on first use, so that `import fleshkeys` does not start Warp.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fleshkeys.corrective.face import Face as Face
    from fleshkeys.corrective.frames import Frame as Frame
    from fleshkeys.formats import load_collider as load_collider
    from fleshkeys.formats import load_landmarks as load_landmarks
    from fleshkeys.formats import load_rig as load_rig
    from fleshkeys.formats import load_take as load_take
    from fleshkeys.formats import save_rig as save_rig
    from fleshkeys.learning import learn as learn
    from fleshkeys.neural.muscles.puppet import Puppet as Puppet
    from fleshkeys.playback import play as play
    from fleshkeys.portable.errors import FleshKeysError as FleshKeysError
    from fleshkeys.portable.settings import PRESETS as PRESETS
    from fleshkeys.portable.settings import Settings as Settings
    from fleshkeys.retargeting import retarget_face as retarget_face
    from fleshkeys.rig.collider import Collider as Collider
    from fleshkeys.rig.collider_take import ColliderTake as ColliderTake
    from fleshkeys.rig.landmark_take import LandmarkTake as LandmarkTake
    from fleshkeys.rig.rig import Rig as Rig
    from fleshkeys.rig.take import Take as Take
    from fleshkeys.scanning import fit as fit
    from fleshkeys.scanning import generalise as generalise
    from fleshkeys.simulation import simulate as simulate
    from fleshkeys.tracking import track as track
    from fleshkeys.training import train as train
    from fleshkeys.training import train_hands as train_hands
    from fleshkeys.training import train_landmarks as train_landmarks

_HOMES = {
    "Collider": "rig.collider",
    "ColliderTake": "rig.collider_take",
    "Face": "corrective.face",
    "FleshKeysError": "portable.errors",
    "Frame": "corrective.frames",
    "LandmarkTake": "rig.landmark_take",
    "PRESETS": "portable.settings",
    "Puppet": "neural.muscles.puppet",
    "Rig": "rig.rig",
    "Settings": "portable.settings",
    "Take": "rig.take",
    "fit": "scanning",
    "generalise": "scanning",
    "learn": "learning",
    "load_collider": "formats",
    "load_landmarks": "formats",
    "load_rig": "formats",
    "load_take": "formats",
    "play": "playback",
    "retarget_face": "retargeting",
    "save_rig": "formats",
    "simulate": "simulation",
    "track": "tracking",
    "train": "training",
    "train_hands": "training",
    "train_landmarks": "training",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
