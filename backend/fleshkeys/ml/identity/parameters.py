"""The physical and tuned constants of the generalised face. Those that name no other source were chosen by eye."""

import numpy as np

# The canonical space. Positions are in head space.
CELL_SIZE_MM = 6.0
CANONICAL_POSES = 2000
BONE_DISTANCE_RANGE_MM = (-3, 9.0)  # The field's input of signed distance to a bone is clipped to this.
SKIN_NEIGHBOURS = 12  # of a bone's point, for inverse distance weighting
SKIN_DISTANCE_OFFSET_MM = 1
SKIN_DISTANCE_EXPONENT = -4.0
FACE_MAX_Y_MM = 80  # The front of the face is the outer skin before this depth, and within this range of heights.
FACE_CENTRE_Z_MM = 40
FACE_HALF_HEIGHT_MM = 90
OFF_FACE_WEIGHT = 0.3  # of the rest of the head, in the training and in a fit
JACOBIAN_RADIUS_MM = 9.0  # of the moving least squares that adapts a shape to another identity
JACOBIAN_CUTOFF_RADII = 2.5
JACOBIAN_RIDGE_MM2 = 4
SYNTHETIC_IDENTITY_GAINS = (0.5, 1)
SOLVER_TOLERANCE_MM = 0.02

# The neural fields.
FIELD_WIDTH = 160
FIELD_FEATURES = 448
FIELD_WAVELENGTH_MM = 60.0  # the shortest in the first layer
STYLE_HIDDEN_SIZE = 48
STYLE_INIT = 0.3  # the standard deviation of the initial weights
STYLE_BIAS = 0.3
JAW_PIVOT_MM = np.array((0, 85, 35), np.float32)  # Any point near the jaw's joints will do.
GATE_LOGIT_SCALE = 0.3  # of the learned part
JAW_GATE_SLOPE_PER_MM = 0.6
FREE_GATE_DISTANCE_MM = 2.5  # from bone, where half of the non-rigid motion starts out
FREE_MOTION_SCALE_MM = 2

# Training.
IDENTITY_CODE_SIZE = 100
LEARNING_RATE = 6e-3
MAX_VALIDATION_PEOPLE = 24
BATCH_PEOPLE = 24
BATCH_VERTICES = 768
BATCH_CELLS = 128
BATCH_BONE_POINTS = 160
SAMPLING_MOTION_RANGE_MM = (0.3, 4)  # Skin is sampled in proportion to its largest motion, clipped to this.
SINGLE_SHAPE_ONE_IN = 3  # expressions of a batch
SECOND_POSE_GAIN_RANGE = (-0.7, 0.7)  # clipped at zero
SHAPE_SUPPORT_RANGE_MM = (0.02, 0.25)  # A fitted shape fades in where the dataset's shapes move this far.

# The losses' weights, relative to the skin's mean error in mm.
BONE_LOSS_WEIGHT = 0.15
ELASTIC_LOSS_WEIGHT = 0.3
RIGIDITY_LOSS_WEIGHT = 0.7
FIXATION_LOSS_WEIGHT = 0.7
SOFT_LOSS_WEIGHT = 0.03
LIPSCHITZ_LOSS_WEIGHT = 1e-4

# Fitting to a scan.
FIT_ITERATIONS = 6
TANGENTIAL_WEIGHT = 0.35  # Registration slides along the skin. Tuned on ten modelled people and one head scan.
NOISE_PER_MEAN_ERROR = 1.5  # Neighbours' errors are correlated, so each one's noise counts as more than the mean error.
MIN_NOISE_MM = 0.1
MEAN_SCAN_WEIGHT = 0.1  # of an exponential prior: a scan is mostly at rest, but its eyes may be quite shut
MIN_RELATIVE_SHAPE_COST = 0.5
MAX_MATCH_DISTANCE_MM = 3.0  # A vertex that the registration left farther from the scan is not on it.
MIN_MATCH_COSINE = 0.5  # between their normals
POOR_FIT_MM = 3.0  # A larger mean error gets a warning.

# Fitting to a photo.
MIN_PHOTO_LANDMARKS = 20
LANDMARK_NOISE_MM = 1.0
OUTLINE_NOISE_MM = 3.0  # The outline slides as a head turns.
OUTLINE_MIN_Y_MM = 25  # Landmarks behind this depth are on the outline.
PHOTO_WEIGHT_DEVIATION = 0.2  # of the Gaussian prior on shape weights
INITIAL_PHOTO_WEIGHT = 0.01
CAMERA_DISTANCE_MM = 700.0  # the median of a log-normal prior
CAMERA_LOG_DISTANCE_DEVIATION = 0.5
MIN_CAMERA_LOG_DISTANCE = -1.2
CAMERA_SHIFT_UNIT_MM = 10
