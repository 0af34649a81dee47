"""The physical and tuned constants of the neural corrector. Those that name no other source were chosen by eye."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Architecture:
    regions: int
    inputs: int  # of each region's MLP
    gaps: int  # its further inputs: the depths of penetration in the linear pose
    latents: int  # its outputs: the size of the region's PCA basis
    whitening: float  # see `features.input_projection`
    weight_decay: float
    min_offset_mm: float  # a region leaves out the points that it never moves this far, which saves time in a frame


RIG_ARCHITECTURE = Architecture(
    regions=12, inputs=32, gaps=24, latents=36, whitening=0.3, weight_decay=0.1, min_offset_mm=0.05
)
# Behind a landmark encoder, whose weights are too inexact for a finer correction.
LANDMARK_ARCHITECTURE = Architecture(
    regions=12, inputs=32, gaps=0, latents=24, whitening=0.5, weight_decay=0.01, min_offset_mm=0.08
)

# Input features.
FEATURE_POINTS = 700
FEATURE_IMPORTANCE_EXPONENT = 0.25  # on a point's summed squared offset, in farthest point sampling
FEATURE_PCA_POSES = 1500
MIN_FEATURE_RADIUS_MM = 15.0  # of the window through which a region reads the features
FEATURE_WINDOW_EXPONENT = -1.5

# Mirror symmetry.
MIRROR_TOLERANCE_MM = 0.3  # between a vertex's image and its twin
MIRROR_TRAVEL_WEIGHT = 0.02  # of the difference in how far the shapes move the two, in that distance
MIRROR_MIN_FRACTION = 0.98  # of the skin that shapes move, which must have a twin

# Regions, and their MLPs.
K_MEANS_ITERATIONS = 15
MAX_PRUNED_FRACTION = 0.1  # of the largest offset: the cap on `Architecture.min_offset_mm`
TRUNCATION_FRACTION = 0.08  # of that least offset: what a point may lose with its last latents, in a typical pose
REGION_HIDDEN_SIZES = (96, 96)
REGION_BATCH_SIZE = 96  # poses
REGION_LEARNING_RATE = 5e-3
REGION_HUBER_FRACTION = 0.001  # of a region's mean squared offset. Larger errors count linearly.

# Contact training.
CLEARANCE_MM = 0.12  # More leaves fewer intersections, and a wider slit between the lips.
CONTACT_ROUNDS = 3
CONTACT_LEARNING_RATE = 3e-3  # in the first round
CONTACT_LOSS_WEIGHT = 4.0
CONTACT_HUBER_MM = 0.15
MAX_CONSTRAINTS_PER_POSE = 60

# The poses of contact training. Tuned on the intersections of a benchmark rig (docs/benchmarks.md, Networks).
CONTACT_POSES_PER_SIMULATED = 2
STRONG_POSE_ONE_IN = 30  # Poses count as strong in a shape if they are in the top 1/30 of its weights.
UNCOMBINED_POSE_ONE_IN = 3  # The other contact poses combine two strong ones.
PERTURBATION_RANGE = (0.0, 0.5)  # of the way from an intersecting pose to another pose
PERTURBATION_DEVIATION = 0.3  # of that fraction, between the weights of one pose
PERTURBED_WEIGHT_FRACTION = 0.5
COMBINED_POSE_GAINS = (0.7, 1.0)

# The hypernetwork.
HYPER_INPUTS = 48
HYPER_LATENTS = 24  # SoftDECA has 32 [Wagner2025, SoftDECA Eq. 18].
HYPER_HIDDEN_SIZE = 96
HYPER_LATENT_SCALE = 3.0
HYPER_TENSOR_SCALE_MM = 0.1
POINT_CODE_MODES = 8
POINT_CODE_PCA_POSES = 600
HYPER_BATCH_SUBJECTS = 4
HYPER_BATCH_POSES = 24
HYPER_BATCH_POINTS = 512
HYPER_HUBER_MM = 0.3
HYPER_LEARNING_RATE = 4e-3
HYPER_WEIGHT_DECAY = 0.1
MAX_IDENTITY_DEVIATIONS = 2.0  # A face's identity code is clipped to this many standard deviations.

# The materials that it trains on. Each control has the range of a uniform draw, and the probability that it is used.
# The order is that of the draws. Stiffness is drawn as its logarithm, and the strain limit as its reciprocal.
MATERIAL_DISTRIBUTION = {
    "stiffness": ((-1.0, 1.0), 0.45),
    "volume": ((0.8, 1.3), 0.45),
    "strain_limit": ((0.25, 0.85), 0.8),
    "slack": ((0.1, 0.8), 0.45),
    "paralysis": ((0.2, 1.0), 0.25),
    "gravity": ((0.5, 2.5), 0.45),
    "preserve_volume": ((0.0, 1.0), 0.45),
    "sticky_lips": ((0.0, 1.0), 0.45),
}

# Deformation gradients.
GRADIENT_FIT_POSES = 800
GRADIENT_DAMPING = 0.02  # of a triangle's mean squared edge at rest. It bounds the gradient of a flattened triangle.
SCREENING_LENGTH_MM = 40.0  # An error of the gradients dies away over this distance.
COTANGENT_WEIGHT_RANGE = (0.05, 2.0)

# The simulated shake of the head, to which the oscillators are fitted.
SHAKE_FPS = 60.0
SHAKE_INERTIA = 2.0  # the Inertia control
SHAKE_DAMPING = 0.3  # the damping ratio
SHAKE_BAND_HZ = (2.0, 14.0)
SHAKE_WAVES = 4  # for each degree of freedom
SHAKE_ACCELERATION_MM_S2 = 3000  # of each wave
NECK_PIVOT_MM = np.array((0.0, 110.0, 30.0))  # in head space
OSCILLATOR_FREQUENCIES_RAD_S = 2 * np.pi * np.geomspace(5.0, 60.0, 12)  # the candidates of a grid search

# Training on one rig. A stage takes its base steps, and one more for so many simulated poses.
POSE_BASE_STEPS = 200
STEPS_PER_POSE = 2
CONTACT_BASE_STEPS = 50
POSES_PER_CONTACT_STEP = 2
STEPS_PER_MATERIAL = 50
POSES_PER_MATERIAL_STEP = 4
MATERIAL_POSE_ONE_IN = 10  # of the poses, which are simulated again in each other material
MAX_POSES_PER_MATERIAL = 24
POSES_PER_SHAKE_FRAME = 30
SHAKE_FRAME_RANGE = (24, 72)

# Training the shipped model. Chosen on synthetic rigs that were held back, and on two of the benchmark's.
POSES_PER_PERSON = 48
VALIDATION_ONE_IN = 12  # people
POSE_POOL_SIZE = 4000
POSE_MIX_CONCENTRATIONS = (0.5, 0.5, 0.5)  # of a Dirichlet distribution over three poses
POSE_MIX_GAINS = (-0.1, 1.6)  # Weights are clipped, so some poses are the neutral.
GENERAL_PRESSED_FRACTION = 0.4
# Each has the range of a uniform draw, and the probability that it is not zero.
CONTACT_MATERIALS = {
    "log_stiffness": ((-1.0, 1.0), 0.25),
    "preserve_volume": ((0.3, 1.0), 0.3),
    "sticky_lips": ((0.2, 1.0), 0.25),
}
GENERAL_HIDDEN_SIZES = (32, 32)
GENERAL_BATCH_SIZE = 6  # poses of one person
GENERAL_LEARNING_RATE = 4e-3
GENERAL_MAX_GRADIENT = 0.5
MAX_VERTEX_AREA_MM2 = 3.0  # in the loss, so that the finely modelled lips and lids count for more than cheeks
CONTACT_AREA_MM2 = 1000.0  # of a mouth. The loss takes it for the area that a correction is spread over.
SMALL_CORRECTION_MM = 0.1
RELATIVE_ERROR_EXPONENT = 0.5  # At 0 errors count in millimetres, and at 1 as fractions of the correction.
INTERSECTION_LOSS_WEIGHT = 0.3
SLIT_LOSS_WEIGHT = 0.1
FEW_CONTACTS = 30  # In a pose with more, each counts for less.

# The synthetic rigs.
REMODELLING_PROBABILITIES = {"large eyes": 0.3, "muzzle": 0.2, "open rims": 0.25, "coarse": 0.25, "fine": 0.45}
IDENTITY_GAINS = (0.3, 1.0)
SHAPE_GAINS = (0.7, 1.3)
BLINK_GAINS = (0.8, 1.1)
STYLE_WAVES = 6
STYLE_WAVELENGTHS_MM = (45.0, 140.0)
STYLE_ALONG_MOTION = 0.2  # How far a sculpting style scales a shape, as a fraction of its motion.
STYLE_ACROSS_MOTION = 0.15  # And how far it bends it.
ORBIT_STYLE_FADE_MM = (5.0, 34.0)  # from an eye. Any sculptor keeps the lids on the eyes.
LIP_REGION_MM = 32.0
INFLATION_MM = (-0.2, 1.0)
INFLATION_NOISE_MM = 0.3
INFLATION_FREQUENCY = 2.5  # as a multiple of a style's
TEETH_ADVANCE_MM = (0.0, 4.0)
MOUTH_LOG_SCALES = (-0.45, 0.45)
EYE_SIZES = (1.3, 3.0)
MUZZLE_LENGTHS_MM = (15.0, 60.0)
COARSE_FRACTIONS = (0.5, 0.8)  # of the skin's triangles

# Binding.
GENERAL_SHAKE_FRAMES = 36  # to which the shipped corrector's oscillators are fitted
REGISTERED_MODEL_GAIN = 1 / 3  # Release 0.1.0's general model transfers weakly, so only a part of it is applied.
FULL_TRANSFER_MM = 2.0  # Skin this near to the registered built-in head gets all of the correction.
NO_TRANSFER_MM = 6.0  # Skin this far from it gets none.
NEGLIGIBLE_SOLVED_MM = 0.005  # The solver's linear part leaves out the vertices that move less.

# The gaps of lips and lids.
GAP_COUNT = 96
GAP_NEARNESS_MM = 0.5  # Pairs that are this far apart when closed are sampled half as densely.
TEETH_GAP_COUNT = 64
TEETH_GAP_NEARNESS_MM = 2.0
GAP_WINDOW_MM = 15.0  # A region reads mostly the gaps that are this near to it.
SHUT_GAP_MM = 0.1  # A narrower gap shows no slit.
SLIT_SECTION_MM = 3.0  # the width of the mouth in which one pair is held shut
SHUT_MIN_PAIR_WEIGHT = 0.5
GAP_UNIT_MM = 3.0  # the penetration that gives an input of 1

# Combined poses. Tuned on a scanned head (docs/benchmarks.md, Networks).
COMBINED_FRACTION = 0.55  # of the simulated poses
RESTYLE_GAINS = (0.5, 1.4)
RESTYLE_MAX_ADDED_FRACTION = 0.5  # of the shapes
RESTYLE_MAX_ADDED_WEIGHT = 0.7

# Pressed poses.
PRESSED_FRACTION = 0.3  # of the training poses
PRESSED_BASE_GAINS = (-0.5, 1.5)  # of the pose that is added to, clipped to 0 to 1
PRESSED_CLOSING_WEIGHTS = (0.5, 1.2)  # clipped to 1
PRESSED_MAX_SHAPES = 6  # that are added beside the closing one
PRESSED_DEPTH_MM = 5.0  # the mean of the exponential distribution that limits the added penetration
PRESSED_SYMMETRY_PROBABILITY = 0.7


@dataclass(frozen=True)
class IslandParameters:
    """Where the shipped network has its nodes, at the mouth or at the eyes."""

    is_at_eyes: bool
    max_gap_mm: float  # skin that is farther from its opposite when the seam is closed gets no node
    max_slide_mm: float  # nor does skin that is farther to one side of it
    obstacle_reach_mm: float  # nor flesh that is farther from teeth or eyeballs
    seam_nodes: int  # at most. These three decide the cost of a frame.
    obstacle_nodes: int
    obstacle_points: int


# The shipped network's nodes.
MOUTH_ISLAND = IslandParameters(False, 9.0, 3.0, 8.0, seam_nodes=240, obstacle_nodes=100, obstacle_points=300)
EYE_ISLAND = IslandParameters(True, 4.0, 2.0, 4.0, seam_nodes=240, obstacle_nodes=40, obstacle_points=120)
MIN_NODE_SPACING_MM = 1.2
NODE_SPACING_GROWTH = 1.12
NODE_MIN_FACING = 0.15  # the Z component of a seam node's normal
CORNER_MM = 4.0  # A seam runs on this far from where it opens.
NODE_MIN_MOTION_MM = 0.05  # A shape that moves no node this far is left out of an island.
RIM_NODE_SPACING_MM = 2.0
TIE_AREA_MM2 = 3.0
OBSTACLE_MIN_OUTWARD_COSINE = -0.3
MAX_GAP_ERROR_MM = 0.6  # that binding takes out of a node's gap
FALSE_DEPTH_FADE_MM = (1.5, 0.8)  # by which a node overstates its depth in the closed pose
FALSE_SEPARATION_FADE_MM = (0.5, 0.3)  # by which a vertex would be moved in a pose that the solver has corrected
MAX_THICKNESS_MM = 15.0

# How the shipped network's forces move the face.
SKIN_KERNELS = ((10.0, 0.012), (4.5, 0.006))  # radii in mm and mm/mN: the solver's, without what the nodes cannot hold
NEGLIGIBLE_COMPLIANCE_MM_PER_MN = 5e-5
SEAM_MAX_GAP_MM = 4.0  # Vertices that are this near their opposite, when closed, are kept on their side of the seam.
SEAM_MIN_PAIR_WEIGHT = 0.1
SEAM_FADE_MM = (3.0, 1.5)  # from those, along the skin
FLESH_MODE_TOLERANCE = 0.01  # of the softest mode's compliance
MIN_WINDOW_WEIGHT = 0.05
