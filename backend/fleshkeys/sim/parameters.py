"""The physical and tuned constants of the tissue, the contact solve and the controls.

Lengths are life-size millimetres, forces millinewtons and stresses kilopascals. Positions are in head space: the origin
is at the mouth, X points left, Y back and Z up. A `_FADE` pair gives where a smoothstep is 0 and where it is 1.
A constant with no unit in its name or comment is a pure number.

Each group's heading gives its source, unless a constant names another. "Tuned on the close-ups" means chosen by eye and
by the figures of `benchmarks/close_up.py`, on realistic and stylised heads.
"""

from dataclasses import dataclass

import numpy as np

from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.fem.compliance import ComplianceKernels

# ======================================================================================================================
# Tissue
# ======================================================================================================================

# Facial soft tissue [Yang2024, "Network and Hyper-Parameters"].
YOUNGS_MODULUS_KPA = 5.0
POISSONS_RATIO = 0.47
DENSITY_KG_PER_MM3 = 0.9e-6
SHEAR_MODULUS_KPA = YOUNGS_MODULUS_KPA / (2 * (1 + POISSONS_RATIO))
LAME_LAMBDA_KPA = 2 * SHEAR_MODULUS_KPA * POISSONS_RATIO / (1 - 2 * POISSONS_RATIO)

# Hexahedral elements. Chosen by eye. A cell's fill is the fraction of it that is flesh.
TISSUE_SHEAR_FACTORS = {Tissue.SOFT: 1.0, Tissue.MUSCLE: 1.5, Tissue.CARTILAGE: 8.0}
MIN_CELL_FILL = 0.12  # so that every node has some stiffness
MIN_CARTILAGE_FILL = 0.4  # an ear is thinner than the samples that measure it
MIN_FIT_FILL = 0.6  # in the fit, or nearly empty cells would twist to follow every detail of the skin
MAX_RESTORED_VOLUME = 0.35  # of a cell's rest volume; a larger change is taken to be the artist's intent
LID_ZONE_RADIUS_MM = 26  # about the centre of an eye
LID_ZONE_FADE_MM = (0, 6)  # depth inside that zone
LIP_ZONE_FADE_MM = (0, 8)  # depth inside `lips_sdf`

# The skin as a shell. Chosen by eye.
SKIN_MEMBRANE_KPA_MM = 2.0
SKIN_FLEXURAL_RIGIDITY_KPA_MM3 = 4.0
SKIN_MIN_BENDING_SPAN_CELLS = 0.7  # finer rings of neighbours bend as if they were this coarse
SKIN_TENSION_MN_PER_MM = 15.0  # pre-tension, which acts only under a touch
SKIN_TENSION_TANGENTIAL_FRACTION = 0.1

# Springs, for each unit of area. Chosen by eye.
FIT_SPRING_KPA_PER_MM = 8.0  # skin to the pose, in the fit
BONE_NORMAL_SPRING_KPA_PER_MM = 4.0
BONE_TANGENTIAL_SPRING_KPA_PER_MM = 0.08
BONE_SLIDING_FRACTION = 0.8  # of the skin's motion along a bone, which the deepest flesh makes too
SKIN_TARGETING_KPA_PER_MM = 12.0  # outer skin to the pose, in the inverse simulation
LINING_TARGETING_KPA_PER_MM = 4.0  # the same for the lining of the mouth
LID_TARGETING_BOOST = 4  # lids have this many times the outer skin's spring in addition
TARGETING_STRAIN_EXPONENT = 1.5  # targeting weakens as (strain limit - 1) to this power
LIGAMENT_KPA_PER_MM = 0.03  # skin to the pose, in the forward simulation
LID_TONE_KPA_PER_MM = 1.5  # muscle tone, in addition
LIP_TONE_KPA_PER_MM = 0.5
TOUCH_LIGAMENT_KPA_PER_MM = 0.015  # under a touch, when lips and lids have no tone
TOUCH_CARTILAGE_LIGAMENT_FRACTION = 0.1
LATTICE_BOUNDARY_KPA_PER_MM = 3.0  # the edge of the lattice to the rest of the head
LATTICE_CONTACT_KPA_PER_MM = 5.0  # the penalty on self-contact under a touch
REGION_BOUNDARY_STIFFNESS = 0.5  # times shear modulus and cell size, for each cell outside a region that shares a node

# Solves on the lattice. Chosen by eye.
ACTUATION_TOLERANCE_MM = 0.25  # actuation is nearly all change of volume, and a closer solve restores no more of it
ACTUATION_VOLUME_STIFFNESS_FRACTION = 0.45  # of the volume term, in the prefactored matrix
FORWARD_TOLERANCE_MM = 0.01  # a distributed load moves the softest modes, which the residual understates
GROWTH_TOLERANCE_MM = 0.05

# A preview takes this much of the last frame's acceleration for its own. Measured against bakes: 0 is best for captured
# speech, whose acceleration is nearly noise, and 1 for a swaying head.
PREVIEW_ACCELERATION_FRACTION = 0.5

# ======================================================================================================================
# Contact
# ======================================================================================================================

# The flesh's compliance (its Green's function). Tuned on the close-ups, except for the widest kernel: a flat punch of
# diameter d = 5 mm sinks about 1 / (E d) = 0.04 mm/mN into tissue of the Young's modulus above.
FLESH_COMPLIANCE = ComplianceKernels(
    radii_mm=(26.0, 10.0, 4.0, 1.5), compliances=(0.04, 0.012, 0.005, 0.0013), diagonal_compliance=3e-4
)
# For what is left once the load steps, or the lattice under a touch, have made the wide deformation.
FINE_COMPLIANCE = ComplianceKernels(
    radii_mm=(14.0, 8.0, 4.0, 1.5), compliances=(0.01, 0.012, 0.005, 0.0013), diagonal_compliance=3e-4
)
SIDE_SCALE = 0.9  # opposite lips and lids lie apart in the kernels' fourth coordinate by this fraction of their travel
TONGUE_SIDE_MM = 500.0  # the tongue's fourth coordinate: beyond any kernel's radius
RIM_SOFTENING = 0.5  # skin at an open boundary is this much more compliant
RIM_SOFTENING_MM = 3.0  # up to this far from the boundary
ROOTED_MM = 4.0  # flesh that is joined to teeth or gums gains its compliance over this distance

# What collides. Chosen by eye.
MOUTH_CENTRE_MM = np.array((0.0, 10.0, 0.0))
MOUTH_ZONE_MM = 60.0  # seams are looked for this near the mouth
EYE_ZONE_MM = 36.0  # and this near the eyes
EYE_LEVEL_MM = 35.0  # seams above this height belong to the lids
LIP_DEPTH_MM = 13.0  # the lips run this far into the mouth from the visible skin; deeper lining may sink into the gums
LIP_BAND_MM = 11.0  # skin this near to where the lips meet may press on the other lip
LID_BAND_MM = 6.0  # the same for lids
COVERED_MM = 3.0  # a rigid triangle with another this near in front of it cannot be reached, as a root or an iris

# Collision proxies and their sample points. Tuned on the close-ups.
SEAM_PROXY_SPACING_MM = 0.8
SEAM_SAMPLE_SPACING_MM = 1.5
OBSTACLE_PROXY_SPACING_MM = 2.0
OBSTACLE_SAMPLE_SPACING_MM = 2.5

# Intersections that the neutral already has, and the search for the reference pose. Chosen by eye.
PREEXISTING_OPENING_MM = 0.7  # an intersection at rest that no shape opens by this much is left alone
OPPOSITE_SIDES_MM = 3.0  # surfaces that a jaw or a blink moves this much against each other are two lips or lids
SPLIT_VERTEX_MM = 0.01  # vertices this near are copies at a split seam, where only rounding makes triangles intersect
JOINT_OVERLAP_MM = 4.0  # a separate mouth bag may overlap the lips this far from its own boundary
JUNCTION_RINGS = 3  # rings of vertices that may fold, where the two jaws' gums, or gums and tongue, are one sheet
REFERENCE_JAW_OPENINGS = (0.25, 0.5, 0.1, 0.0)  # weights to try, best first
REFERENCE_SHAPE_WEIGHTS = (0.25, -0.25, 0.5)  # to try for each candidate shape
REFERENCE_SHAPE_COUNT = 4  # the most shapes that are added, and the candidates for each
REFERENCE_UNTANGLING_ROUNDS = 10
REFERENCE_CLEARANCE_MM = 0.1

# Proximity pairs. Chosen by eye.
PAIR_MARGIN_MM = 0.8  # pairs with a wider gap, both now and in the target, are left out of a solve
SEAM_RANGE_MM = (6.0, 16.0)  # the widest gap and the deepest penetration. Load steps keep penetrations smaller.
SEAM_SEARCH_RANGE_MM = (20.0, 10.0)  # the same, when seams are first located
SEAM_SEARCH_SPACING_MM = 1.0
SEAM_SEARCH_FADED_PENALTY_MM = 2.0  # added to the gap of a pair whose weight has faded to 0, in finding the narrowest
SEAM_MIN_OPENING_MM = 0.5  # a pair that opens less than this in the reference pose is a crease, not a seam
LIP_MIN_OPENING_MM = 1.0  # a pair that the open jaw separates by more than this joins the two lips
RIM_RANGE_MM = 4.0  # the widest gap between two rims that are closed
RIM_MIN_OPENING_MM = 1.0  # opposite rims separate by at least this along Z in the reference pose,
RIM_MAX_STRETCH = 2.0  # plus this many times their distance, which is more than one lid stretches
RIM_OVERLAP_MM = 0.8  # one rim may overlap the other by this much more, which hides the gap between two thin sheets
RIM_WIDTH_MM = 1.0  # the width that an open boundary is taken to press with
REST_PENETRATION_LEEWAY_MM = 0.3  # flesh that touches an obstacle at rest may go this much deeper, as facets turn
OBSTACLE_RANGE_FADE = (1.0, 0.7)  # penetration depth as a fraction of the search radius
MOUTH_AXIS_MM = np.array((0.0, 60.0, 0.0))  # a point of the vertical line through the back of the mouth
LIPS_IN_FRONT_MM = 30.0  # how far from that line the skin is moved, in a reference pose for untangling it from teeth
OUTWARD_COSINE_FADE = (-0.6, -0.2)  # between a contact's normal and the direction away from that line

# Contact forces. Tuned on the close-ups.
PENALTY_KPA_PER_MM = 300.0  # stiff beside the flesh, yet soft enough to share a load between neighbours
MAX_PRESSURE_KPA = 10.0  # twice the Young's modulus, so that no single pair can tear the tissue
MAX_SELF_CONTACT_FORCE_MN = 600.0  # of a hard constraint within the skin, or against a collider
MAX_OBSTACLE_FORCE_MN = 60.0  # of a hard constraint against teeth or tongue


@dataclass(frozen=True)
class ObstacleParameters:
    """How one kind of flesh collides with other bodies."""

    rest_range_mm: float  # flesh that is farther than this from them at rest never collides with them
    search_radius_mm: float  # for closest points in a pose
    max_rest_penetration_mm: float  # flesh that is deeper in them at rest is left there, with the flesh around it
    max_pressure_kpa: float
    pairs_at_predicted_pose: bool  # for flesh that slides far, as a tongue over a lip, and would catch on the way
    pushes_outward_only: bool  # for flesh that belongs in front of them, and must not be pushed into the head


# Tuned on the close-ups. Lids and tongue press gently, since artists sink them into eyes and gums on purpose.
LIP_OBSTACLES = ObstacleParameters(
    rest_range_mm=12.0,
    search_radius_mm=6.0,
    max_rest_penetration_mm=0.5,
    max_pressure_kpa=MAX_PRESSURE_KPA,
    pairs_at_predicted_pose=False,
    pushes_outward_only=True,
)
LID_OBSTACLES = ObstacleParameters(
    rest_range_mm=6.0,
    search_radius_mm=4.0,
    max_rest_penetration_mm=2.5,
    max_pressure_kpa=1.5,
    pairs_at_predicted_pose=True,
    pushes_outward_only=True,
)
TONGUE_OBSTACLES = ObstacleParameters(
    rest_range_mm=12.0,
    search_radius_mm=3.5,
    max_rest_penetration_mm=0.5,
    max_pressure_kpa=1.0,
    pairs_at_predicted_pose=True,
    pushes_outward_only=False,
)

# The force of muscles. Tuned on the close-ups, to leave the lips pressed by about 2 mm.
MUSCLE_FORCE_MN = 180.0  # a load of this size undoes a shape wholly
OBSTACLE_YIELD_FACTOR = 0.2  # muscles yield this much to teeth, so that lips roll over them

# The modes in which muscles yield. Chosen by eye.
JAW_SHAPE_FRACTION = 0.3  # a shape that moves the jawbone by this fraction of its largest motion does not yield
YIELD_COLUMNS = 5  # Gaussian windows across the face, at each of two levels
YIELD_COLUMN_SPACING_MM = 21.0
YIELD_COLUMN_SIGMA_MM = 14.0
YIELD_UPPER_LEVEL_FADE_MM = (25.0, 50.0)  # heights between which the eyes' windows take over from the mouth's
YIELD_REACH_FADE_MM = (90.0, 50.0)  # from the nearest flesh that can collide
YIELD_MIN_MOTION_MM = 0.1  # a shape that moves less than this in a pose does not yield
YIELD_RELIEF_FADE = (-0.2, 0.3)  # from -1, where yielding deepens every penetration, to 1, where it relieves all
YIELD_WORK_FADE = (0.003, 0.03)  # the work of the penetrations on a mode, in mm² / √(mm mN)
YIELD_FIT_VERTICES = 3000  # that a pose's shape weights are fitted to
YIELD_FIT_RIDGE = 1e-4  # relative to each shape's squared norm

# Adhesion across a seam. Tuned on the close-ups.
ADHESION_MN_PER_MM = 7.5  # for each millimetre of the seam's length
ADHESION_STRETCH_MM = 0.07  # at which it reaches that force
ADHESION_SECTION_MM = 2.0  # the width of a cross-section of the seam
ADHESION_BAND_MM = 0.6  # it acts where a section's gap is within this of its narrowest
ADHESION_GAP_FADE_MM = (2.0, 1.0)  # the gap in the target pose
ADHESION_MIN_AREA_MM2 = 0.6  # a section with less skin than this in the band gets less than the full force
ADHESION_APPROACH_MM = 1.5  # a pair is part of a seam once it has closed by this much since the reference pose

# The gaps by which adhesion ranks the pairs of a section. Chosen by eye.
NON_SEAM_GAP_PENALTY_MM = 2.0  # added for a pair that is no part of a seam
FADED_GAP_PENALTY_MM = 0.5  # added for a pair whose weight has faded to 0

# The contact solve. Chosen by eye.
CLEARANCE_MM = 0.02  # between surfaces that touch
OBSTACLE_CLEARANCE_MM = 0.1  # more, since a proxy stands for the obstacle
HARD_COMPLIANCE_MM_PER_MN = 1e-5  # of the constraints that come from intersections and colliders
CONTACT_TOLERANCE_MM = 0.008
LOAD_STEPS = (0.5, 1.0, 1.0)  # fractions of the way from the reference pose to the target, with new pairs before each
MIN_LOAD_STEP_DEPTH_MM = 0.04  # the accuracy of the pairs: a load step with no deeper penetration is skipped
INACTIVE_GAP_MM = 0.3  # unloaded constraints with a wider gap are dropped after the load steps
MAX_UNTANGLING_ROUNDS = 24
MAX_OBSTACLE_ROUNDS = 12  # of those, the ones that untangle teeth and tongue too
CLEARANCE_GROWTH_PER_ROUND = 0.5  # each round asks for this fraction more clearance, so that the rounds end
# The least cosine between an untangling direction and the way back to the reference pose.
INITIAL_ALIGNMENT = 0.25
ALIGNMENT_GROWTH_PER_ROUND = 0.04
MAX_ALIGNMENT = 0.9

# ======================================================================================================================
# Controls
# ======================================================================================================================

# How far displaced volume spreads. Tuned on the close-ups.
CONTACT_SWELLING_RADIUS_MM = 11.0  # in a lip
TISSUE_SWELLING_RADIUS_MM = 24.0  # in a cheek
EXPOSURE_DEPTH_MM = 10.0  # swelling fades out over this distance into the mouth and the eyes

# Preserve Volume. Chosen by eye.
MIN_CONTACT_SWELLING_FRACTION = 0.5  # of the volume that contact displaces, what bulges out at Preserve Volume 0
SWELLING_WINDOW_OVERLAP = 2.2  # a window's radius, in spacings of the windows' centres
SWELLING_MIN_EXPOSURE = 0.15  # a window with less visible skin restores less, rather than swell that little sharply
SWELLING_EYE_FADE_MM = (15.0, 28.0)  # distance from an eye, so that the lids stay on it
VISIBLE_SKIN_SPACING_MM = 2.0  # between the visible points that take over the lining's volume

# Sticky Lips. Chosen by eye.
TIE_MIDDLE_RELEASE_FADE = (0.0, 0.5)  # fractions of the jaw's full opening, at Sticky Lips 1
TIE_CORNER_RELEASE_FADE = (0.35, 0.8)
TIE_HYSTERESIS = 10.0  # the opening that is remembered is at most this many times the present one
TIE_GAP_RANGE_MM = 1.5  # ties span the gaps at rest that are within this of the narrowest
TIE_COMPLIANCE_MM_PER_MN = 0.005  # softer than contact, so that contact wins
MAX_TIE_FORCE_MN = 60.0

# External forces.
GRAVITY_M_PER_S2 = 9.81  # standard gravity
AIR_DENSITY_KPA_S2_PER_M2 = 1.2e-3  # 1.2 kg/m³: air at sea level and 20 °C
AIR_FRICTION_COEFFICIENT = 0.05  # tangential drag as a fraction of the impact pressure. Chosen by eye.

# Paralysis. Chosen by eye.
PARALYSED_STIFFNESS_FRACTION = 0.35  # of healthy flesh's
PARALYSIS_DIFFUSION_MM = 7.0  # healthy flesh is held back over a few times this distance from the paralysed
PARALYSIS_NECK_FADE_MM = (-35, -15)  # height above the chin

# Bones of other proportions. Chosen by eye.
JAW_HINGE_MM = np.array((0.0, 82.0, 40.0))  # between the joints of the jaw: both bones are scaled about it
RIGID_EYE_FADE_MM = (32, 19)  # distance from an eye's centre; nearer skin moves with it and is not scaled
RESHAPE_NECK_FADE_MM = (-70, -10)  # height above the chin
CRANIUM_BASE_SLOPE = 0.3  # of the plane that separates the cranium from the neck
CRANIUM_BASE_FADE_MM = (-75, -20)  # z - slope * y

# More or less flesh. Chosen by eye.
MIN_CELL_VOLUME = 0.25  # as a fraction of its rest volume
GROWTH_ITERATIONS = 3
GROWTH_VOLUME_TOLERANCE = 0.02  # relative to the change of volume that is asked for
GROWTH_GAIN_RANGE = (0.5, 2.0)  # of the factor by which one iteration scales the growth
FAT_ORBIT_RADIUS_MM = 24
FAT_ORBIT_FADE_MM = (2, -10)  # depth inside the orbit
FAT_LIP_FADE_MM = (6, -6)  # depth inside `lips_sdf`
FAT_BOUNDARY_FADE_MM = (3, 45)  # depth inside `face_zone`

# Wrinkles. Chosen by eye.
WRINKLE_WAVELENGTH_MM = 8.0  # on a fine mesh
WRINKLE_MIN_EDGES_PER_WAVE = 3  # on a coarse one
WRINKLE_EDGE_FADE_MM = (10, 5)  # a triangle's mean edge length
WRINKLE_REST_STRAIN = 0.03  # excess length at rest, at Slack 1
WRINKLE_CRITICAL_STRAIN = 0.025  # the excess length at which the skin buckles
WRINKLE_MAX_STRAIN = 0.18
WRINKLE_ORBIT_RADIUS_MM = 19
WRINKLE_ORBIT_FADE_MM = (1, -3)  # depth inside the orbit
WRINKLE_LIP_FADE_MM = (10, 4)  # depth inside `lips_sdf`
WRINKLE_NOSE_FADE_MM = (4, -4)  # depth inside `nose_sdf`
WRINKLE_TOLERANCE_MM = 0.005
# The imperfection that seeds the buckling is a sum of three plane waves.
IMPERFECTION_DIRECTIONS = np.array([(0.0, 0.1, 1.0), (0.95, 0.3, 0.1), (0.6, 0.3, -0.7)])
IMPERFECTION_AMPLITUDES = (1.0, 0.7, 0.5)
IMPERFECTION_LOAD_MM = 0.16  # its load for each unit of area, in the units of the plate's energy
IMPERFECTION_START_MM = 0.12  # its height in the solver's first guess
