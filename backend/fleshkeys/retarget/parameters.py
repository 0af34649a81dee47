"""The physical and tuned constants of retargeting. Those of the registration are in `registration/parameters.py`.

Lengths are in head space, and all assume human proportions. A source in a heading holds for each constant under it
that names none. A pair of thresholds gives the two ends of a smoothstep.
"""

import numpy as np

# Scale of the transferred motion. Tuned on the benchmark's strangers 0 to 9.
FACE_CENTRE_MM = (0, 50, 40)
FACE_RADIUS_MM = 110.0
MIN_CRANIUM_AREA_RATIO = 0.25  # To the face's area. With less, the source is a mask.
MAX_CRANIUM_SCALE = 1.035  # About three standard deviations among people. More is hair, a hat or a style.
HEAD_SCALE_RANGE = (0.85, 1.18)
MAX_HEAD_TURN_DEGREES = 5.0  # From the source's head space to the target's.

# Finding the target's face. Tuned on human, anime and cartoon heads, as are the groups down to the markers.
TARGET_BOX_MM = np.array([(-190.0, -120.0, -170.0), (190.0, 330.0, 330.0)])  # What lies outside it gets no shapes.
CROP_FADE_MM = 30.0
HUMAN_PITCH_DEGREES = 10.0  # How far the plane of the eyes and mouth leans among people.
ESTIMATED_PITCH_DEGREES = 30.0  # The same, plus the error of a direction that no axis confirms.
HUMAN_FORM_CANDIDATES = 3
HUMAN_FORM_MIN_AREA_SHARE = 0.05  # Of the largest component's.
MIN_BOWL_TRIANGLES = 8
MAX_BOWL_AREA_SHARE = 0.15  # Of the skin's.
BOWL_HEAD_RADII = 12.0  # The skin this near to a bowl tells its outside from its inside.
BOWL_DEPTH_RADII = (0.05, 0.6)  # Its mean depth. A deeper socket hides its own rim.
BOWL_TWIN_TOLERANCE = 0.05  # Of its area.
MAX_FOUND_MOUTH_ERROR = 0.4  # In eye distances. Markers overrule a mouth that was found farther from theirs.

# The roles of pieces.
MOST = 0.8  # "Most of" a piece or of a width.
MIN_PIECE_TRIANGLES = 5
MIN_FLAP_SKIN_SHARE = 0.5  # Of a piece's corners that are vertices of the skin.
PIECE_SAMPLES = 60
PIECE_CONE_DEGREES = 50.0
PIECE_RAY_COUNT = 8
HIDDEN_VISIBILITY = 0.3
FACE_BOX_MM = np.array([(-130.0, -120.0, -150.0), (130.0, 110.0, 135.0)])  # A piece that reaches past it is hair.
FOLLOWER_DEPTH_MM = 35.0  # So is one whose middle is this far behind the eyes.
FOLLOWER_DISTANCE_MM = 6.0  # Most of a brow is this near to the skin, and most of a pair of glasses is not.
ROOT_DISTANCE_MM = 1.5
BEARD_BELOW_EYES_MM = 15.0
BEARD_TOP_MM = -55.0  # A beard starts above this, and a collar below it.
LIP_LINE_MM = 1.5  # A visible piece this near to the rims is drawn on the lips.
EYE_PIECE_REACH, EYE_PIECE_MARGIN_MM = 1.5, 25.0  # From an eye's centre: in its sizes, plus this.
EYE_PIECE_MIN_ASPECT = 0.45  # Height over width. A flatter piece with roots on a rim is a lash.
RIM_STRIP_SHARE = 0.1  # A strip lies within this share of the eye's size from a rim,
MIN_STRIP_LENGTH_SHARE = 0.4  # and is at least this long.
LASH_ROOT_MM = 2.0
LASH_LENGTH_MM = 10.0
FILM_BORDER_MM = 1.5  # A piece whose border is this near to the rims hangs from them.
STRETCHED_EYEBALL_ERROR_RATIO = 0.6  # An ellipsoid must fit this much better than a sphere.
MAX_EYEBALL_ERROR = 0.13  # In radii.
MAX_EYEBALL_RADIUS = 1.6  # In the opening's sizes.
EYEBALL_CENTRE_SLACK = 0.2  # In radii: the centre of a whole ball may lie this far ahead of its mean vertex.
MIN_EYEBALL_WIDTH_SHARE = 0.75  # Of the opening's.
MIN_IRIS_AREA_SHARE = 0.12  # Of the white's. Anything smaller is a highlight.
MEAN_MOUTH_WIDTH_MM = 50.0
MOUTH_SIDE_MARGIN_MM = 30.0
MOUTH_HALF_HEIGHT_MM = 28.0
MOUTH_DEPTH_MM = 60.0  # Behind the corners.
ARCH_FRONT_MM = 12.0
TONGUE_SETBACK_MM = 1.0
MIN_TONGUE_ASPECT = 0.6  # Length over width.
MAX_TONGUE_BORDER_SHARE = 0.3  # Of its vertices.
BAG_BORDER_MM = 8.0  # From the rims: lips may roll this far inward before the bag begins.
MIN_ARCH_SEPARATION_MM = 3.0
OCCLUSAL_SLOPE_RIDGE_MM2 = 30.0

# Mapping a field to the target.
MIN_SMOOTHING_MM = 0.4
SMOOTHING_PER_ERROR = 1.0
SMOOTHING_PER_STYLISATION_MM = 1.0
LIP_EDGE_MM = 3.0  # Skin is matched this far past a rim.
MAX_FLESH_THICKNESS_MM = 22.0
MAX_BACKING_JAW_DIFFERENCE = 0.55
BACKING_SMOOTHING_MM = 4.0
CAVITY_DECAY_MM = 4.0
RAY_OFFSET_MM = 0.05

# The scale of each feature.
HUMAN_STYLISATION = (1.6, 1.2)  # The registration's, at which a head is not of human form, and is.
FEATURE_SCALE_RANGE = (0.4, 2.5)
HUMAN_LOG_VARIATION = (0.12, 0.3)  # Of a ratio of sizes: it is ignored below the first, and followed from the second.
ENLARGING_EXPONENT = 0.6  # A feature that is large for its head has no more room around it to move in.
LIP_THICKNESS_RANGE = (0.6, 1.3)
LIP_PROBE_HEIGHT_MM = 4.0
MOUTH_ZONE_MM = (12.0, 45.0)
LID_ZONE_MM = (8.0, 18.0)
EYES_TO_HINGE_MM = (0.0, 72.0, -33.0)
MIN_JAW_TRAVEL_MM = 5.0
SHUT_LIP_SMOOTHING_MM = 4.0  # Of how the lips of a stylised head stay shut over an open jaw.
HUMAN_OFFSET_MM = (4.0, 12.0)  # The jaw has the source's hinge and lever arms if the target's would be this near.

# Lids.
BLINK_SNAP = (0.75, 0.92)  # The closure at which a blink begins to be completed, and is.
UNLIKE_EYE_LOG_RATIO = (0.2, 0.38)  # Of the eyes' widths. The source's blink is dropped from the one to the other.
MIN_BLINK_TRAVEL = 0.4  # Of the upper lid, in openings.
MIN_LID_MOTION = 0.01
MAX_WIDENING_SCALE = 1.5  # Of the source's travel.
LID_DECAY_PER_HEIGHT, MIN_LID_DECAY_MM = 0.5, 6.0
BROW_DECAY_MM = 2.0
MIN_BROW_DISTANCE_MM = 7.0  # From the rims. A line that is nearer is the crease of the lid.
LID_SMOOTHING_COLUMNS = 1.0
LID_STIFFNESS = 20.0  # Of each rim point to its goal, against a cotangent weight of about 1.
ROUND_EYE_SAG = (0.25, 0.35)  # Of the line on which lids meet, in the eye's widths. A person's is near 0.2.
MAX_LID_SAG = 0.2  # What that of a round eye is flattened to.
LID_ITERATIONS = 4
AJAR_FILTER_COLUMNS = 5
LID_OVERLAP_MM, LID_OVERLAP_SHARE = 0.2, 0.02  # Of the opening's height.
LOOK_DEGREES = 25.0  # Of a look shape whose source has no eyeballs that turn.
MIN_GAZE_DEGREES = 2.0
IRIS_TRAVEL = 0.42  # In sizes of the opening, for a quarter turn.

# Keeping surfaces behind one another.
COVER_SAMPLE_MM = 1.0
COVER_CLEARANCE_MM = 0.5
KEPT_CLEARANCE, MAX_KEPT_CLEARANCE_MM = 0.55, 2.0  # A shape leaves this share of the gap, so that two can be added.
COVER_TOLERANCE_MM = 0.1
COVER_REACH_MM = 30.0
COVER_DEPTH_PER_RADIUS = 1.5  # What has come through farther than this is seen through an opening.
COVER_ITERATIONS = 5
TEETH_ZONE_MM, CHEEK_ZONE_MM = 28.0, 55.0  # From the lips' rims.
MOUTH_AXIS_SETBACK = 0.4  # Behind the corners, in the mouth's widths.
LIP_COVER_RADIUS_MM = 12.0
LID_COVER_MARGIN_MM = 12.0
LID_COVER_RADIUS_PER_HEIGHT, MIN_LID_COVER_RADIUS_MM = 0.45, 6.0

# Lashes, brows, beards and linings.
ROOT_SMOOTHING_MM = 0.5
FOLLOWER_SMOOTHING_PER_MM = 1.5  # Of distance from the anchor, beyond the roots'.
WELD_STIFFNESS = 1e3
ONE_LID_MAJORITY = 0.85
LASH_TURN_SHARE = 0.8  # Of the angle through which the lid goes round the eyeball.
LINING_FADE_MM = (14.0, 2.0)

# Lips.
MIN_GAP_CHANGE_MM = 0.02
FREE_GAP_MM = (10.0, 4.0)  # The source's widest gap at which the target's is left alone, and is matched.
MODELLED_OPEN_MM = (7.0, 4.0)  # The widest gap at rest of a mouth that is modelled open, and of lips that are ajar.

# The artist's own shapes.
OWN_BLINK_CLOSURE = (0.85, 1.4)
OWN_MOUTH_OPENING = 0.15  # In the mouth's widths.
OWN_MOUTH_ASYMMETRY = 0.25  # Of the gap, as is the next.
OWN_MOUTH_LOWER_SHARE = 0.6
STILL_RIM_MM = 1.5
MIN_FOLLOWED_SHARE = 0.02
MIDLINE_BLEND_MM = (-3.0, 3.0)

# Checks of a finished shape: about the least that shows in a close-up.
MIN_KEY_MOTION_MM = 0.3
OPENING_RAY_ROWS = 12
MAX_LID_DEPTH_SHARE = 0.2  # Of the eye's width. Skin that is farther behind the opening is no lid.
MAX_OPEN_SHARE = 0.03
MAX_POKE_MM2 = 5.0
MAX_FOLLOWER_GROWTH_MM, MAX_FOLLOWER_STRAIN = 3.0, 0.5
MENDED_SPIKE_MM, MAX_SPIKE_MM = 11.0, 14.0  # From the mean motion of a vertex's neighbours.
SPIKE_ITERATIONS = 10

# Markers. Chosen by eye.
NOSE_TIP_MM = (0, -40, 34)  # The suggested marker is the vertex nearest to this point.
DEFAULT_APERTURE_HALF_WIDTH_MM = 18  # For the corners of an eye or a mouth that was not found.
HEAD_SIZE_MM = 260  # The longest side of a head's AABB.
HEAD_CENTRE_MM = (0, 100, 45)
MIN_HEAD_HEIGHT_SHARE = 0.125  # Of a body's height: the tallest figures are drawn eight heads high.
MIN_MARKER_SPREAD_MM = 15  # The second singular value of the centred markers. With less, they lie on a line.
MARKER_ON_RIM_SHARE = 0.25  # Of an opening's width. A marker this near to its rims marks it.
MAX_HUMAN_STYLISATION = 1.6
MARKER_SOFTENING_MM2 = 25  # Added to squared distances in inverse-distance weights.

# Laplacian of the skin. Chosen by eye.
MIN_TRIANGLE_ASPECT = 0.02  # Area over the longest side squared. A thinner triangle has no reliable gradient.
UNIFORM_LAPLACIAN_WEIGHT = 0.02  # Of each edge, against a cotangent weight of about 1. It holds slivers together.
UNMATCHED_DECAY_MM = 40.0  # Motion decays over this length on skin that the source lacks, such as shoulders.
# The screening length, which replaces the pinned vertex of [Sumner2004]. Over a longer one, the size of an expression
# would follow that of the feature, as among people it does not. Tuned on the benchmark's strangers 2 and 13.
DEFORMATION_TRANSFER_DECAY_MM = 6.0

# The silhouettes of lids and lips. Chosen by eye.
EYE_BAND_MM = 2.5  # The silhouette may roll this far over the lid.
MOUTH_BAND_MM = 4.5
RIM_SAMPLE_SPACING_MM = 0.3

# The artist's lip contour. Chosen by eye.
CONTOUR_SMOOTHING_MM = 2.0  # The soft constraints smooth their goals over this length,
CONTOUR_DECAY_MM = 10.0  # and the skin beyond follows over this one.
LIP_HEIGHT, MIN_LIP_HEIGHT_MM = 0.25, 8.0  # From a rim, in the mouth's widths: skin this near is lip.
LIP_WARP_RADIUS = 0.5  # The support of a control point's kernel, in widths of the lips.
LIP_WARP_RIDGE = 1e-3  # Against a kernel's peak of 1. It tames neighbouring control points that disagree.
MAX_LIP_WARP_KERNELS = 100

# Gaps between lids and between lips. Chosen by eye.
CLOSED_GAP_MM = 1.0  # A gap is as good as closed below this.
OPEN_GAP_MM = 3.0  # It is open above this.
LIPS_PARTING_MM = (0.25, 0.6)  # Growth of the mean gap over which lips go from together to parted.
MIN_CLOSING_TRAVEL_MM = 0.5  # A source that is closed at rest closes an open target within this travel.
MOUTH_CORNER_RAMP = (0.7, 0.9)  # From the middle of the mouth, in half widths.
GAP_ITERATIONS = 2  # A rim rolls as it is moved, so the gap is measured again.
GAP_SMOOTHING_COLUMNS = 4.0  # The standard deviation of a Gaussian along the rim, as are the next two.
RIM_SHARE_SMOOTHING_COLUMNS = 4.0
RIM_ERROR_SMOOTHING_COLUMNS = 2.0
RIM_STIFFNESS = 20.0  # Of each rim point to its goal, against a cotangent weight of about 1.
RIM_DECAY_MM = 7.0  # The skin follows a rim over this length.
CLOSED_LID_RADII_MM = (22.0, 30.0, 14.0)  # The ellipsoid of skin that a blink moves.
CLOSED_LID_OFFSET_MM = (0, 0, 3)  # Its centre, from the middle of the eye.

# Combination shapes. Chosen by eye.
COMBINATION_OVERLAP_MM = 10.0  # Lips that press or shrug pass each other by less.
FULL_DEPENDENCY_WEIGHT = 0.75  # A larger weight is rounded to 1.

# Patchwise blending of examples. Chosen by eye.
PATCH_COUNT = 80  # [Wagner2025, Ch. 5, Fig. 1].
PATCH_BLEND_MM = 5.0  # The length over which patches overlap.
MIN_PATCH_MOTION_MM = 0.5  # Skin that no shape moves this far is in no patch.
EMBEDDING_RIDGE = 0.01  # lambda_reg in [Wagner2025, Ch. 5, Table 3], here times each shape's squared norm.
MAX_EMBEDDING_GAIN = 2.0
PATCH_RIDGE = 0.1  # Times the examples' mean squared norm in the patch.
PATCH_NOISE_MM = 0.3  # Its square is added to that ridge.
WHOLE_FACE_WEIGHT = 0.3  # Of the whole face's residual in each patch's fit.
# The energy of an example's style that its embedding mistakes for expression, over the energy that it leaves, for
# each unit of the examples' unexplained share. Tuned on the benchmark's pairs, with seeds 1 to 6.
EMBEDDING_ERROR_RATIO = 20.0
CHIN_JAW_WEIGHTS = (0.6, 0.9)  # Skin whose jaw weight is past these is chin, which the lower teeth follow.

# Teeth and tongue. Chosen by eye.
GUM_HEIGHT_MM = 6.0  # In a piece that holds both jaws, what is this far from the occlusal plane is of one of them.
MIN_JAW_AREA_SHARE = 0.15  # A piece holds both jaws if it has this share of its area in each.
GUM_CONSTRAINT_WEIGHT = 100.0  # Against an edge's weight of 1.
JAW_WEIGHT_RAMP = (0.2, 0.8)
MIN_ARCH_AREA_SHARE = 0.1  # Both dental arches need this share of the teeth's area for a plane to be fitted.
OCCLUSAL_PLANE_ITERATIONS = 3
MIN_TONGUE_SHARE = 0.9  # Of a piece's vertices, for it to be a separate tongue.
TONGUE_ROOT_MM = 15.0  # A tongue that is joined to the gums moves freely this far from them.
TONGUE_PROPORTIONS = (1, 1.5, 0.4)  # The box to which both tongues are scaled before they are matched.
TONGUE_NEIGHBOURS = 8
TONGUE_KERNEL_SUPPORT = 1.05  # In distances to the farthest of those neighbours.

# Locality of a retargeted shape. Chosen by eye.
ACTIVE_MOTION_MM = (0.05, 0.4)  # Nearby motion of the source at which none, and all, of the result is kept.
ACTIVE_VOXEL_MM = 5.0
MIN_DELTA_MM = 0.01  # A smaller delta is written as zero.
