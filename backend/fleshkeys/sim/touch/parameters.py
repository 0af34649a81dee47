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
STICKING_STIFFNESS_KPA_PER_MM = 3.0
PINCH_STIFFNESS_KPA_PER_MM = 3.0
BONE_STIFFNESS_KPA_PER_MM = 12.0
CARTILAGE_STIFFNESS_FACTOR = 3.0  # They are all this much stiffer over the nose and the ears.
MAX_PINCH_STRESS_KPA = 15.0
MAX_FRICTION_PRESSURE_KPA = 5.0  # Friction grows no more above this, or squeezed skin would tear before it slipped.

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
MIN_DEPTH_MM = 4.0  # or this much, whichever is less.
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
# Several times as wide as a coarse triangle, which must sink as a whole. A corner that went alone would make a spike.
CORRECTION_COMPLIANCE = ComplianceKernels(
    radii_mm=(44.0, 22.0, 10.0, 4.0), compliances=(0.04, 0.012, 0.003, 0.001), diagonal_compliance=1e-4
)
MAX_CORRECTION_ROUNDS = 8
MAX_CORRECTED_DEPTH_MM = 8.0  # The deepest penetration that is corrected,
MAX_REPORTED_DEPTH_MM = 30.0  # and the deepest that is measured.
