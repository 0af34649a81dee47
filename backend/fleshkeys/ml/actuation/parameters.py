"""The physical and tuned constants of learned actuation. Those that name no other source were chosen by eye."""

RESIDUAL_VERSION = 2  # of a stored model. In version 1 the decoder gave the whole actuation, and there was no latent.

# Soft bodies.
BODY_DIAGONAL_MM = 250.0  # A body is scaled to this, so that it has about as many cells as a face.
MIN_PIECE_AREA_FRACTION = 0.1  # of the largest piece. Smaller ones are not flesh.
CORE_RADIUS_MM = 9.0  # of the flesh that stands in for a bone where there is none
CORE_CENTRING = 0.3  # mm of depth that a core gives up to be 1 mm nearer to the centroid
MIN_CORE_RADIUS_CELLS = 0.75
FLESH_MARGIN_FADES = 1.5  # A face's flesh reaches this many fade lengths beyond the skin that moves.
HEAD_ZONE_MARGIN_MM = 8
GRAVITY_M_S2 = 9.81

# The lattice.
MIN_CELL_FILL = 0.5  # the least fraction of a cell that counts as flesh
ATTACHMENT_STIFFNESS_KPA_PER_MM = 1.0  # from flesh to bone
SLIP_MM = 0.07  # An attachment that usually slips this far is a quarter as stiff.
MIN_ATTACHMENT_FRACTION = 1e-4  # of that stiffness, however far it slips
DRAG_STIFFNESS_KPA_PER_MM = 30.0  # from the skin to an example, for the warm start's targets
DRAG_ATTACHMENT_FACTOR = 100.0  # Attachments are this much stiffer in a drag, so that they are slack once it ends.

# A neural field is continuous, so two lips or lids must not lie together in its domain. A cell's coordinates there are
# its position, plus its exaggerated displacement to the intersection-free pose; and how far its skin usually moves.
SEPARATION_GAIN = 2.0
MOTION_COORDINATE_GAIN = 5.0

# The latent code.
MAX_CODE_SIZE = 96
MIN_COMPONENT_FRACTION = 1e-3  # of the strongest principal component's deviation
SCARCE_DATA_VARIANCE_FLOOR = 0.01  # of the strongest one's variance, times the code's size over the number of poses
MAX_BASIS_FRAMES = 64
BASIS_RESIDUAL_FRACTION = 0.01  # Frames join the basis until it spans all but this fraction of the motion.
MAX_FRAMES = 1000  # of the mesh sequences
MAX_VALIDATION_POSES = 32
NOMINAL_LARGEST_DELTA_MM = 50  # Shapes are stored as if their largest displacement were this.

# The learned latent. Tuned on a simulated game head (docs/benchmarks.md, Muscles).
LATENT_WIDTH = 128
LATENT_STEP_FRACTION = 10.0  # of the steps
LATENT_BATCH_SIZE = 64  # poses
LATENT_LEARNING_RATE = 1e-2
LATENT_NOISE = 0.01  # standard deviations, added to a code in the training so that the decoder is smooth
LATENT_DRIFT_WEIGHT_MM = 0.01  # of a code's squared distance from the principal components, which keeps sliders apart
LATENT_FIT_ITERATIONS = 8

# The decoders. Tuned on a scanned head and a captured take.
TYPICAL_STRAIN = 0.1  # the scale of the outputs
WARM_START_LEARNING_RATE = 8e-3
SIMULATION_LEARNING_RATE = 5e-5
SIREN_CELL_SIZE_RATIOS = (1.0, 0.87, 0.94, 1.06, 1.13, 1.21)  # of the lattices that it trains on
SIREN_BATCH_SIZE = 48  # poses
SIREN_WIDTH = 192
SIREN_SHARED_FEATURES = 448
SIREN_MODULATED_FEATURES = 64
SIREN_CODE_HIDDEN_SIZE = 64
SIREN_WAVELENGTH_MM = 60.0  # the shortest in the first layer
SIREN_RESOLUTION_FREQUENCY = 10  # radians for each octave of cell size, at a weight of 1
SIREN_RESOLUTION_INIT = 0.02  # the range of those weights
SIREN_RESOLUTION_ENCODER_INIT = 0.3  # a standard deviation
SPARSE_BATCH_SIZE = 12  # poses
SPARSE_WARM_START_FRACTION = 0.3  # of the steps
SPARSE_HIDDEN_SIZE = 128
SPARSE_CENTRE_SPACING_CELLS = 3.0
SPARSE_CHANNELS = 8  # of each centre
SPARSE_NEAREST_CENTRES = 4  # that a cell reads
SPARSE_CENTRE_INIT = 0.3  # a gain on the initial weights
VAE_BETA = 1e-5  # the weight of the KL divergence
VAE_INITIAL_LOG_DEVIATION = -3

# The bone network.
LEVER_MM = 50.0  # A bone's rotation is given as the displacement at this distance from its pivot.
BONE_HIDDEN_SIZE = 32
MIN_BONE_SCALE_MM = 0.1  # of an output
BONE_WEIGHT_SCALE = 10  # The last layer's weights are this much larger, so that Adam changes them more slowly.

# The warm start.
WARM_START_BATCH_CELLS = 1024
WARM_START_BONE_LOSS_WEIGHT = 0.01

# Training through the simulator. The losses' weights are relative to the skin's mean error in mm.
SIMULATION_STEP_FRACTION = 0.12  # of the steps
SIMULATION_BATCH_POSES = 4
SIMULATION_BATCH_TRIANGLES = 3000
NORMAL_LOSS_WEIGHT = 1.0
TRAINING_TOLERANCE_MM = 0.03
ADJOINT_ACCURACY = 0.05  # relative. A step needs the gradient's direction, not its last digit.

# Playing, and fitting a code to vertices.
PLAY_TOLERANCE_MM = 0.01
FIT_ITERATIONS = 3
FIT_NOISE_MM = 0.3
FIT_RESIDUAL_DAMPING_DIVISOR = 10  # The squared residual over this is added to the noise's variance.
FIRST_STEP_RADIUS = 4  # standard deviations, plus the next for each root of the number of unknowns
FIRST_STEP_RADIUS_GROWTH = 2
STEP_RADIUS = 1.0  # standard deviations, for the later steps
MAX_FIT_VERTICES = 3000
BOUNDED_FIT_VERTICES = 200  # Fewer say too little to take a shape outside its range.
DEPENDENT_SHAPE_DEVIATION = 0.3  # of the prior's usual one, for a shape that makes no sense alone
