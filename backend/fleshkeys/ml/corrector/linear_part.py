"""The part of a correction that is linear in the shape weights. The solver gives it, for any material.

What a material does to the neutral and to each shape alone is large, and takes one solve each, so it is not learned.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from fleshkeys.data.rig import Rig
from fleshkeys.protocol.settings import Settings, changes_neutral_or_shapes

if TYPE_CHECKING:
    from fleshkeys.sim.face import Face


def has_linear_part(settings: Settings) -> bool:
    """Whether the material changes the neutral, or any shape that is free of contact."""
    limits_strain = settings.strain_limit < Settings().strain_limit
    return changes_neutral_or_shapes(settings) or bool(settings.preserve_volume) or limits_strain


def linearised_rig(face: "Face") -> Rig:
    """Return the face's rig with the linear part added to it. It is the rig itself if there is none."""
    from fleshkeys.sim.face import rig_with_controls, single_shape_corrections  # which starts Warp

    rig = rig_with_controls(face)
    corrections = single_shape_corrections(face)
    return replace(rig, shape_deltas=rig.shape_deltas + corrections) if corrections.any() else rig
