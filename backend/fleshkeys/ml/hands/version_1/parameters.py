"""The constants that version 1 of the hand network was trained with. Lengths are life-size millimetres.

They were tuned on the built-in head. Stored models depend on them, so they never change.
"""

COLLIDER_POINT_SPACING_MM = 3.0

# Input features.
NODE_SPREAD_MM = 9.0  # A node's kernel has about this width, and ends at three times as much.
MAX_PENETRATION_MM = 22.0  # A point of the hand that is farther than this from every node is ignored.
PENETRATION_CONE = 1.5  # A point is under a sensor if it is within this times its depth, plus NODE_SPREAD_MM.
DRAG_PER_DEPTH = 3.0  # The most that skin is dragged, in mm for each mm of penetration.
DRAG_MAX_DEPTH_MM = 3.0  # Penetration beyond this adds no drag.
DRAG_DECAY_MM = 20.0  # Drag decays over this much of the hand's path. With more, rubbing to and fro would wind it up.
DRAG_ONSET_MM = 2.0  # A node's drag fades in over this much penetration.
PINCH_SLIP_MM = 20.0  # Fingers that have moved this far over the untouched skin have lost their grip.
PINCH_CLOSURE_SCALE = 0.25  # Of a pinch's closure beside its pull, as inputs.

# Radial basis functions.
RBF_RADII_MM = (9.0, 20.0, 45.0)  # Of their supports.
RBF_MAX_CENTRES = 32  # Of the points that penetrate.

# Out-of-distribution detection.
MAX_PCA_RESIDUAL = 0.6  # The share of a push that may lie outside the PCA subspace of the training's pushes.
MAX_EXTRAPOLATION = 1.25  # Times the deepest push of the training, and times the one of the largest norm.
NEGLIGIBLE_PUSH_MM = 1.0  # A push that is no deeper is never out of distribution.

HAND_POINT_RADIUS_MM = 3.0  # Of the dent that one point of the hand leaves, when penetration is removed.
