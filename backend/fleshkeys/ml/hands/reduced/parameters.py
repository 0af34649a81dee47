"""The constants of the reduced model of touch. Lengths are life-size millimetres, and forces millinewtons.

All were tuned on the built-in head. The springs and the friction are the simulator's, in `sim.touch.parameters`.
"""

# The basis.
NODE_SPACING_MM = 5.5  # At 7, the simulator's own cell, a fingertip's dent is too blunt.
BASIS_RADIUS_MM = 9.5
BASIS_WIDTH = 14  # The most nodes that move one vertex.
BASIS_RIDGE_MM2 = 1.0  # On the slope that moving least squares fits.
MAX_DETOUR = 1.5  # A path along the skin that is longer than this many times the chord counts as the distance.
PROJECTION_RIDGE = 0.02  # Of a node's own mass, toward the displacement at the node itself.

# Sensors.
SENSOR_SPACING_MM = 3.5
SENSOR_NODES = 10  # The most nodes that move one.
MAX_UNMEASURED_SHARE = 0.1  # A sensor takes no load if more of its weight is on nodes that were not measured.

# The bones.
BONE_VOXEL_MM = 2.5
BONE_GRID_MARGIN_MM = 25.0  # Around where the training touched.

# Measuring the compliance.
PROBE_REACH_MM = 15.0  # From where the training touched.
PROBE_MM = 6.0  # How far a spring's anchor is moved. The skin follows about halfway.
PROBE_AREA_MM2 = 20.0  # The spring is as stiff as a pinch's on this much skin.
PROBE_MIN_SHARE = 0.2  # It holds the samples that have this share of the node's greatest weight.
PROBE_ORDER_MM = 30.0  # Nodes are taken voxel by voxel of this size, so that they share the simulator's regions.
COMPLIANCE_FADE = (0.005, 0.015)  # A response is dropped over these shares of its peak.

# A frame. A trained network depends on these: if one changes, raise HANDS_VERSION.
SUBSTEP_MM = 4.0
SEARCH_MARGIN_MM = 1.5  # Contacts are sought this far beyond a step.
NODE_REACH_MM = 5.0  # From a node to the farthest sensor for which it stands in the broad phase.
SWEEPS = 12  # Of Gauss-Seidel.
PRESSED_NORMAL_WEIGHT = 2.0  # Pressed skin turns to face the collider: that direction counts this much beside its own.
FRICTION_GAIN = 1.2  # The simulator's friction lags, and so holds on for longer.
BONE_MARGIN_MM = 0.5  # Stands for the simulator's springs against the bone.
PROXY_ROUNDS = 2  # Of holding the proxy back where it is deepest.
JAW_HOLDING_FORCE_MN = 800.0  # The simulator's is 700, but it stops its jaw short of the balance.
JAW_STEP_KPA_PER_MM = 2.0  # About the stiffness of pressed flesh. It only sets the jaw's steps.
PUSH_OUT_GAP_MM = 1.0  # The mesh is tested around the sensors that are this near to the collider.
COARSE_TRIANGLE_MM = 3.5  # With no longer edge, a fingertip sinks about 0.3 mm between a triangle's corners.
UNFAMILIAR_DEPTH_MM = 1.0  # Skin whose compliance was not measured may be pressed this deep.
