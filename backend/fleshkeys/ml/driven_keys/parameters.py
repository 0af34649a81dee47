"""The tuned constants of the fit of driven keys, and of the refit. Those without a unit in their names are numbers.

Unless a constant names another source, it was chosen by the crossings and the slits that three rigs were left with.
"""

# The validation split: the samples are cut into blocks, of which every fifth is held out.
VALIDATION_BLOCKS = 40
VALIDATION_PERIOD = 5

# Poses of one shape alone, and with shut seams.
SINGLE_PERIOD = 10  # every tenth pose
SINGLE_WEIGHTS = (0.6, 1.2)  # clipped to 1
DONORS_PER_POSE = 4  # how many more poses are sampled, to find shut ones among them
SHUT_FRACTION = 0.5  # of the poses, for each seam
SHUT_QUANTILE = 0.25  # a seam is shut if this share of its gaps is under...
SHUT_GAP_MM = 0.3  # ...this
MAX_OVERLAP_MM = 8.0  # a pose with a deeper one is no expression. It is not drawn more often, and sets no inequalities.

# Regions.
REGION_BLEND_MM = 10.0  # half the width over which one fades into the next
AWAY_FROM_SEAMS_WEIGHT = 0.1  # of an error in skin that cannot touch
PCA_COMPONENTS = 128  # of each
MIN_INPUT_MOTION = 0.02  # a driver reads only the weights that move its region by this fraction of the most

# The loss of projection pursuit.
RIDGE = 3e-5  # the L2 penalty on the keys' shapes, for each sample
L1_PENALTY = 5e-5  # on the ramps' slopes
OUTLIER_PERCENTILE = 70  # of the corrections' norms, past which a sample is weighted down
NEGLIGIBLE_NORM = 0.01  # corrections under this fraction of the largest are left out of that percentile

# Greedy selection of terms.
MAX_SLOPES = 24  # in one term: as many as fit into one of Blender's expressions
MIN_GAIN = 1e-5  # a new term must remove this fraction of the squared norm of its region's corrections
MIN_WEIGHT_RANGE = 0.05  # a weight that never exceeds this gets no ramp
INITIAL_RAMP_PEAK = 0.7  # a new ramp's largest value on the samples, so that it goes on rising a little past them
CONSTANT_RAMP_BIAS = 0.9  # of a second ramp with no slopes yet: under 1, so that it has a gradient
PAIRED_WEIGHTS = 10  # the best single weights, whose pairs with all the others are tried in each round
# Where a candidate's first ramp starts, as a fraction of the range of its input.
SINGLE_THRESHOLDS = (0.0, 0.25, 0.5, 0.75)
SUM_THRESHOLD = 0.5
DIFFERENCE_THRESHOLD = 0.1
INHIBITING_SLOPE = -2  # of a second ramp that turns the term off

# Adam.
FIRST_MOMENT_RATE = 0.1  # 1 - β₁, the default of [Kingma2015]
SECOND_MOMENT_RATE = 0.01  # 1 - β₂
PURSUIT_RATE = 0.01
STEPS_PER_TERM = 15
FINAL_STEPS = 200

# The inequalities.
LINEAR_POSE_MM = 0.01  # a pose this near the sum of its deltas is linear
MAX_INTERSECTIONS = 48  # of one pose, that become inequalities
UNTANGLING_CLEARANCE_MM = 0.1  # asked where the keys left an intersection
SEAM_CLEARANCE_MM = 0.05  # asked across a seam, where...
NEAR_MM = 1.0  # ...its gap is under this
SLIT_MM = 0.05  # a seam may open this far, or as far as the sculpt has it, where...
NARROW_MM = 3.0  # ...the sculpt's gap is under this, and...
CORNER_OPENING_MM = 3.0  # ...the jaw or the eye opens it by more than this. Nothing is seen through a corner.

# The loss on them. An intersection costs 1 for each mm.
HINGE_MM = 0.05  # it is quadratic up to this violation
DEEP_MM = 0.5  # and logarithmic past this one, so that poses which no key can mend are let go
SLIT_PENALTY = 1.0
SIMULATION_WEIGHT = 0.03  # for each mm² of distance from a simulated score
SMALL_ERROR_MM2 = 1.0  # that loss is quadratic up to this distance

# Training on them.
CONTACT_POSES_PER_SAMPLE = 5
ROUNDS = 6
REVISITED_FRACTION = 0.3  # at most, of a round's new poses
BATCH_SIZE = 64  # poses
STEPS_PER_POSE = 3
RAMP_RATE = 0.002
SHAPE_RATE_MM2 = 0.005
LAST_ROUND_RATE = 0.3  # a factor on both, which falls from 1

# The refit.
REFIT_POSES_PER_SAMPLE = 2
REFIT_SIMULATION_WEIGHT = 0.3  # more than for driven keys, since these shapes are the artist's
SINGLE_SLIT_PENALTY = 10.0  # in the pose of one shape alone
WIDE_OPEN_MM = 3.0  # a blink narrows a gap that is wider than this at rest...
SHUT_APERTURE = 0.2  # ...to under this fraction
