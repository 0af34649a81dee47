"""The constants of performance capture. Lengths are life-size millimetres in head space.

Unless a source is given, a value was chosen by eye; `benchmarks/tracking.py` measures the outcome. A pair that ends in
_RAMP is the two ends of a smoothstep: where it is 0, and where it is 1.
"""

# The tracker's axes. One whose unit seems to differ from that of x by more than this factor is in another unit. Faces
# themselves differ by less, and a tracker's depth is rough.
MAX_AXIS_RATIOS = (1.0, 1.22, 1.8)
MIN_LANDMARK_SPREAD_MM = 3.0  # Landmarks with less RMS extent along a principal axis are flat along it.

# The prior on the weights is the second moment of random poses. As those are made up, it is shrunk toward two others.
PRIOR_POSES = 1500
PRIOR_INDEPENDENT_SHARE = 0.15  # Any shape may act alone,
PRIOR_CORRELATED_SHARE = 0.5  # and a lively face uses them all.
UNOBSERVABLE_MOTION_RATIO = 1.2  # A shape that moves eyeballs or tongue this much more than skin is theirs.

# The skin's compliance. Landmarks tell much that borrowed shapes cannot, and little that the rig's own cannot.
COMPLIANCE_SCALE = 0.4  # Tuned on a scanned head and a game head.
BORROWED_COMPLIANCE_SCALE = 1.5  # Likewise.
RIGID_MODEL_DEVIATIONS = 4.0  # See `LandmarkLayout.rigid_model`. Tuned on a game head and a second head.
CORRELATION_LENGTH_MM = 25.0
MOBILITY_BLUR_MM = 10.0
CHIN_RAMP_MM = (30.0, 5.0)  # From the point of the chin: with borrowed shapes, the compliance falls over these radii
CHIN_COMPLIANCE = 0.2  # to this share.
CHIN_PROBE_Y_MM = -10.0  # The point of the chin is the skin that is nearest to a place this far back,
CHIN_PROBE_DROP_MM = 15.0  # and this far below the chin's height.
MAX_FLESH_THICKNESS_MM = 25.0  # Two sides of the skin are coupled through flesh up to this thick.
FLESH_COUPLING = 0.3  # Its stiffness beside the skin's.
FLESH_THICKNESS_PADDING_MM = 2.0  # Added to each thickness, to bound that stiffness.

# Landmarks in the flesh. Tuned on a game head and a second head.
LANDMARK_SPRING_MN_PER_MM = 500.0  # Some 20 times as stiff as the flesh under a point.
LANDMARK_TOLERANCE_MM = 0.02  # Of that solve.
FLESH_BLUR_MM = 5.0  # Chosen by eye: with less, lips show a lump at each landmark.

# Noise, as standard deviations along one axis.
INITIAL_NOISE_MM = 0.5  # Until it is measured.
OWN_FACE_NOISE_MM = 0.1  # Added to what is measured, for the head's own face,
OTHER_FACE_NOISE_MM = 0.6  # and for another's.
RIGID_FIT_VARIANCE_MM2 = 0.3  # Added to each landmark's, in the first guess of the head's pose.
POOR_FIT_MM = 3.0  # A mean residual above this gets a warning.

# Temporal smoothing: the weights of samples, beside 1 for one that was seen.
INFERRED_WEIGHT = 0.2  # A hidden landmark that was inferred from the others.
LOST_FACE_WEIGHT = 1e-6
HIDDEN_HAND_WEIGHT = 100 * LOST_FACE_WEIGHT

# Calibration.
CALIBRATION_FRAMES = 48
NEUTRAL_SEARCH_FRAMES = 300
RIG_SPACE_TOLERANCE_MM = 2.5  # Landmarks whose head is never this far from the rig's own are in the rig's space.
CALM_SHARE = 0.25  # Of those frames, which tell whose face it is.
OTHER_FACE_EVIDENCE = 8.0  # That landmarks in 3D need to count as another face's. See `evidence_of_other_face`.
OTHER_FACE_EVIDENCE_IN_RIG_SPACE = 25.0

# The performer's identity.
IDENTITY_KERNELS_MM = ((4.0, 45.0), (1.5, 10.0))  # How far faces differ, and over what distance.
LANDMARK_PLACEMENT_MM = 0.5  # How far each landmark differs beyond that.
IDENTITY_SCALES = (0.25, 0.5, 1.0)  # The likelihood is maximised over these,
COMPLIANCE_SCALES = (0.1, 0.2, 0.4, 0.8, 1.5, 3.0)  # and over these.
MEAN_RESIDUAL_NOISE_MM = 0.15
MIN_RESIDUAL_VARIANCE_MM2 = 0.1
REST_QUANTILE = 0.02  # The share of a take that is taken to be at rest,
REST_TOLERANCE = 1.1  # with the frames that are within this factor of it.
# An expression that is held in those frames. Tuned on a game head and a second head.
HELD_EXPRESSION_IDENTITY_SCALE = 1.8  # Faces may differ this much more than the kernels say, since those are rough.
HELD_EXPRESSION_DEVIATIONS = 2.5  # A shape counts as held if it is this unlikely as identity.
HELD_EXPRESSION_FRAMES_WEIGHT = 0.4  # Of the mean frame, beside the identity.
MIN_MISFIT = 0.001  # Added to the whitened mean square that the shapes leave of a frame.
# The performer's proportions.
MOTION_GAIN_RANGE = (0.5, 2.0)
LID_GAIN_RAMP_MM = (9.0, 3.0)  # From the rim.
LIP_GAIN_RAMP_MM = (30.0, 10.0)
MIN_APERTURE_MM = 2.0  # An opening that measures less gets no gain.

# Placing landmarks on the skin.
SURFACE_SAMPLE_MM = 0.7
MAX_MARKER_DISTANCE_MM = 15.0  # A marker that stands this far off the skin is not on the face.
FACE_AABB_MM = ((-110, -80, -90), (110, 120, 170))
WARP_SMOOTHING = 1.0  # Of the RBF warp from the performer's face to the head.
FRONTAL_BONUS = 0.2  # In choosing the frame for that warp, beside the share of landmarks that it shows,
EXPRESSION_PENALTY = 0.01  # and for each unit of its shapes' weights.

# Closing lips and lids.
PARTED_JAW_WEIGHT = 0.5  # Landmarks are assigned to the upper or the lower rim with the jaw this far open.
ON_RIM_MM = 2.5
RIM_MARGIN_MM = 1.0  # A landmark must be this much nearer to its own rim than to the other.
OPPOSITE_MM = 3.0  # Two landmarks face each other if they are within this, sideways.
SHUT_RAMP_MM = (1.0, 0.4)  # Of the gap between them.
TRACKED_LID_GAP = 0.15  # The share of an eye's opening that trackers leave when it is shut.

# Hands.
FINGERTIP_WEIGHT = 2.5  # Beside the other landmarks.
RELAXED_POSE_MM_PER_DEGREE = 0.03  # The error that a degree from the relaxed angle counts as,
LAST_POSE_MM_PER_DEGREE = 0.05  # and a degree from the last frame's.
MAX_LOG_SCALE_PERCENT = 200  # By which one fit may change the hand's size.
REFIT_ERROR_MM = 12.0  # A fit that starts from the last frame's and errs by this is tried afresh.
NAMED_SIDE_DISCOUNT = 0.7  # Of the error, for the side that the tracker names. A mirrored picture swaps the sides.
SIDE_TEST_FRAMES = 5
HAND_SCALE_RANGE = (0.7, 1.4)  # Beside the built-in hand.
PROPORTION_SOFTENING_MM = 5.0  # Of the inverse-distance weights that carry a hand from the performer to the character,
PROPORTION_POWER = 6.0  # and their power.
WRIST_RELATIVE_SHARE = 0.02  # If the wrist's depth is never this share of the hand's, depths are from the wrist.
CAMERA_DISTANCE_MM = 600.0  # A likely one, from the face.
DEPTH_UNCERTAINTY_MM = 35.0  # Of the depth that a hand's apparent size gives.
TOUCHING_SIZE_PERCENTILE = 10  # A hand that covers the face touches it when it looks this small.
DEPTH_FILTER_FRAMES = 5
PRESS_DEPTH_MM = 3.0
TOUCHABLE_MAX_Y_MM = 100.0  # A tracked hand touches the skin in front of this,
TOUCHABLE_BELOW_CHIN_MM = 10.0  # and down to this far below the chin.
WITHDRAWAL_MM = 150.0  # A hand that is lost withdraws this far,
WITHDRAWAL_RAMP_SECONDS = (0.1, 0.5)  # over these times from when it is seen,
WITHDRAWAL_CENTRE_MM = (0.0, 90.0, 50.0)  # away from the middle of the head.
