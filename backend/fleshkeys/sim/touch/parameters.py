"""The constants of touch. Lengths are life-size millimetres, forces millinewtons, and stresses kilopascals.

All were chosen by eye; `benchmarks/touch.py` measures the outcome. When a pinch begins and ends is set in
`inference.touch_parameters`.
"""

from fleshkeys.fem.compliance import ComplianceKernels

# Collision spheres.
MIN_SPHERE_RADIUS_MM = 0.75
MAX_SPHERE_RADIUS_MM = 3.0
MAX_MEDIAL_RADIUS_MM = 6.0  # Flesh that is thicker than twice this all counts alike.
MEDIAL_BALL_TOLERANCE = 0.9  # A ball shrinks only for a sample that is within this share of its radius.

# Springs, in kPa for each millimetre that they are stretched.
CONTACT_STIFFNESS_KPA_PER_MM = 12.0
STICKING_STIFFNESS_KPA_PER_MM = 8.0
PINCH_STIFFNESS_KPA_PER_MM = 3.0
BONE_STIFFNESS_KPA_PER_MM = 12.0
CARTILAGE_STIFFNESS_FACTOR = 3.0  # They are all this much stiffer over the nose and the ears.
MAX_PINCH_STRESS_KPA = 15.0
MAX_FRICTION_PRESSURE_KPA = 5.0  # Friction grows no more above this, or squeezed skin would tear before it slipped.
ADHESIVE_SHEAR_KPA = 9.0  # Skin clings: this much friction needs next to no pressure,
ADHESION_ONSET_KPA = 0.5  # only this much.

# The solve.
TOLERANCE_MM = 0.05
MAX_ITERATIONS = 30
MIN_SPRING_CAPACITY = 1024  # Buffers for more springs are made when they are needed, and with them a new graph.
SIDE_MEMORY_GAP_MM = 3.0  # A sphere that is this near to a sheet remembers which side of it it is on.
BONE_CONTACT_GAP_MM = 4.0  # Skin that is this near to its least clearance gets a spring against the bone,
MIN_BONE_MOTION_MM = 0.2  # if it is near the collider or has moved by this much.

# The region that is solved.
PATCH_SIZE_MM = 16.0  # The skin is divided by voxels of this size.
PATCH_COVER_MM = 30.0  # A patch serves touches this near to its centre. It must exceed a voxel's diagonal.
PATCH_MEMORY_MM = 45.0  # When a touch needs another patch, those farther than this from it are dropped.
REGION_RADIUS_MM = 62.0  # The flesh within this distance of a patch's centre is simulated.
KEPT_REGIONS = 6

# Rigid parts.
MIN_DEPTH_SHARE = 0.2  # Flesh over bone keeps this share of its depth,
MIN_DEPTH_RANGE_MM = (2.0, 4.0)  # within these bounds, since even a cartoon's lip has two walls.
DEFAULT_EYE_RADIUS_MM = 12.0  # For a rig that has no eyeballs.
TEETH_VOXEL_MM = 1.0
TEETH_MARGIN_MM = 12.0  # Of the voxel grid around the teeth.
TEETH_CLOSING_VOXELS = 3  # Of the morphological closing that fills the gaps between them.

# Substepping.
SUBSTEP_MM = 3.5  # The farthest that the collider moves between two solves.
MAX_EXTRA_ROUNDS = 2  # Of finding the contacts again and solving, at the end of a frame,
SETTLED_DEPTH_MM = 0.15  # unless the last solve took every depth rightly to within this.
SEARCH_MARGIN_MM = 3.0  # Contacts are sought this far beyond a step, as skin may bulge toward the collider.
MAX_SKIN_DISPLACEMENT_MM = 22.0
MAX_SUBSTEPS = 100  # A longer path between two frames is taken for a cut.
MAX_WITHDRAWALS = 12  # After a cut: rounds of drawing the proxy out of the skin,
WITHDRAWAL_SEARCH_MM = 15.0  # each of which finds penetrations up to this depth,
WITHDRAWAL_GAP_MM = 0.5  # and asks for this gap;
MAX_PRESS_IN_STEPS = 25  # then the steps of pressing it back.
NEGLIGIBLE_DEPTH_MM = 0.1

# The haptic proxy.
PROXY_BEND_MM = 40.0  # Parts of the proxy that are closer than this move together.
PROXY_BEND_PER_OFFSET = 4.0  # That length grows by this for each millimetre that the proxy lags already.
PROXY_CONSTRAINT_SPACING_MM = 4.0
PROXY_MAX_CONSTRAINTS = 48
PROXY_REGULARISATION = 0.02  # Beside the kernel's peak of 1.
PROXY_MAX_OUTWARD_OFFSET_MM = 80.0  # A proxy that lags by more than this, away from the head, is given up;
PROXY_MAX_SIDEWAYS_OFFSET_MM = 12.0  # or by this in another direction, as when it is caught on a lip.
PROXY_OUTWARD_COSINE = 1 / 3

# What gives way besides the flesh: the jaw and the finger pads.
MAX_YIELD_ROUNDS = 12  # In a frame, each with a solve.
SETTLED_YIELD_MM = 0.08  # A smaller step is not taken.
FLESH_STIFFENING = 2.0  # The tangent stiffness of pressed flesh over its secant stiffness. It only sets the steps,
MIN_INDENTATION_MM = 0.5  # and so does this bound on the secant.

# The jaw.
JAW_HOLDING_FORCE_MN = 700.0  # The muscles hold the jaw still against this, so that a touch on the cheek leaves it be.
JAW_STIFFNESS_MN_PER_MM = 50.0  # Beyond that.
JAW_PROXY_STIFFNESS_MN_PER_MM = 1500.0  # Of the spring from a proxy that the jawbone holds back to its collider.
JAW_BONE_FADE = (0.5, 0.8)  # The skinning weight of skin that has the jawbone under it.
JAW_MIN_TRAVEL_MM = 2.0  # A shape of the jaw moves it at least this far,
JAW_MAX_SHAPE_ERROR = 0.75  # leaves at most this share of its motion unexplained by that,
JAW_MAX_SHAPE_COSINE = 0.7  # and is no more alike to a better one than this.

# Finger pads.
PAD_FADE_MM = (30.0, 20.0)  # Along the finger from its tip.
PAD_REACH_MM = 6.0  # Skin this near to a pad's vertex presses on it.
PAD_MAX_COMPRESSION_MM = 3.0
PAD_HALF_FORCE_MN = 400.0  # Gives half of that.
PAD_ROUNDING = 0.25  # Of the flat's edge, as a share of the compression.
PAD_BULGE = 0.6  # Around the flat, as a share of the compression,
PAD_BULGE_MM = 3.5  # and over this height.

# Lips that close around a collider.
SEAL_LIP_WIDTH_MM = 9.0  # From where the lips meet.
SEAL_CONTACT_FADE_MM = (6.0, 3.0)  # The gap between the collider and the farther lip,
SEAL_TOUCH_FADE_MM = (1.0, 0.0)  # and the nearer.
SEAL_COSINE_FADE = (0.3, 0.7)  # Between the collider's push on a lip and the way in which that lip opens.
SEAL_OPENING_FADE_MM = (8.0, 4.0)  # Lips that are posed this far apart are not held.
SEAL_FORCE_MN = 200.0  # Of each tie.
SEAL_COMPLIANCE_MM_PER_MN = 5e-4
SEAL_MARGIN_MM = 6.0  # Vertices this near to the collider are kept out of it from the start.

# Wobble.
WOBBLE_HZ = 6.0  # At Inertia and Stiffness 1. The lattice itself rings at about 30, which film is too slow to show.
WOBBLE_FADE_MM = (8.0, 30.0)  # From skin that the collider holds.
WOBBLE_END_MM = 0.005

# Pinching.
PINCH_MIN_CLOSING_MM = 0.05  # In one step, for a grip to begin.
PINCH_MIN_GAP_MM = 1.0  # Fingertips that are closer have no skin between them.
# The box of skin that is gripped: along the line from thumb to finger as a share of it, then aside and up in mm.
PINCH_BOX_CENTRE = (0.5, 0.0, 2.0)
PINCH_BOX_HALF_SIZE = (0.4, 6.0, 10.0)
PINCH_FACING_COSINE = 0.2  # Skin in the box must face up by this much.
PINCH_MAX_LAG_MM = 14.0  # Skin that lags this far behind the fingers has slipped from them.
RIDGE_RISE = 0.6  # For each millimetre that the fingers close.
MAX_RIDGE_HEIGHT_MM = 12.0

# The correction pass.
SMOOTHING_CELLS = 0.3  # The blur's width as a share of a cell: enough to round off the lattice's facets.
NEGLIGIBLE_MOTION_MM = 2e-3  # Less than this becomes exactly zero.
SAMPLE_NORMAL_WEIGHT_MM = 4.0  # Of normals beside positions, in matching a vertex to a sample on its side of a lip.
COLLIDER_GAP_MM = 0.03  # Left between the skin and the collider. As much penetration is let be.
CORRECTION_COMPLIANCE = ComplianceKernels(
    radii_mm=(14.0, 7.0, 3.2, 1.3), compliances=(0.04, 0.012, 0.003, 0.001), diagonal_compliance=1e-4
)
# A coarse triangle must sink as a whole, or a corner goes alone and makes a spike. So over these lengths of edge,
COARSE_EDGE_MM = (2.5, 6.0)
COARSE_WIDENING = (
    1.0,
    3.2,
)  # the radii grow by these factors. On a fine lip that would drive it into the teeth.
MAX_CORRECTION_ROUNDS = 8
MAX_PUSH_PER_DEPTH = 2.0  # A push that goes farther than this many times the deepest penetration,
MAX_PUSH_MARGIN_MM = 2.0  # plus this, has met contacts that contradict each other.
MAX_COLLIDER_FORCE_MN = 3000.0  # Of one contact. It must outdo the ties of the lips.
TRIANGLE_SINK_MM = 0.2  # A flat triangle stands for curved skin. Were it tangent, its corners would stand farther off.
MAX_LEFT_DEPTH_MM = 0.5  # A deeper penetration that is left is reported as too deep.
MAX_CORRECTED_DEPTH_MM = 8.0  # The deepest penetration that is corrected,
MAX_REPORTED_DEPTH_MM = 30.0  # and the deepest that is measured.
