"""The constants of the hand network's dataset and training. Lengths are life-size millimetres in head space.

All were tuned on the built-in head; `benchmarks/neural/hands.py` measures the outcome. A pair is the range of a uniform
draw.
"""

HANDS_VERSION = 2  # Version 1 was a recurrent MLP between PCA subspaces.

# Where gestures go.
FACE_MAX_Y_MM = 65.0  # In front of the ears,
FACE_MAX_Z_MM = 125.0  # below the hair,
FACE_MAX_NORMAL_Y = 0.2  # not facing backward,
EYE_MARGIN_MM = 18.0  # and this far from the eyes.
CHEEK_CENTRE_MM = (42.0, 25.0, 5.0)  # Of the left cheek.
TARGET_DENSITY_MM = 60.0  # Targets are twice as far apart at this distance from a cheek's centre.
FLESHINESS_RADIUS_MM = 40.0  # Fleshiness is a Gaussian of this radius, and 1 at a cheek's centre.

# The gestures.
PINCH_PROBABILITY = 0.45  # At a fleshiness of 1.
POKE_PROBABILITY = 0.25  # The rest are strokes.
PINCH_DEPTH_MM = (2.0, 4.0)
PINCH_GAPS_MM = (10.0, 13.0, 16.0)  # One of these.
PINCH_PULL_MM = (3.0, 10.0)
STROKE_LENGTH_MM = (20.0, 45.0)
STROKE_DEPTH_MM = (1.5, 3.0)
STROKE_FLESHY_DEPTH_MM = 3.0  # Added to the greatest depth, at a fleshiness of 1.
POKE_DEPTH_MM = (2.5, 4.0)
POKE_FLESHY_DEPTH_MM = 8.0  # Likewise.
EXPRESSION_STRENGTHS = (0.0, 0.5, 1.0)  # Of the expression that the face wears, from one shard to the next.
HAND_SIZES = (1.0, 0.85, 1.2, 1.0, 1.45)  # Of the hand and of its gesture, likewise.
FRAME_STRIDE = 2  # The simulator follows the path between two frames, and neighbours teach little.
PAUSE_SECONDS = 2.0  # Between two gestures, so that the simulator drops its history.
GESTURES_PER_SHARD = 5
VALIDATION_PERIOD = 6  # One shard in so many is held out.

# The network and its training.
HIDDEN_SIZES = (64, 64)
LEARNING_RATE = 5e-3
WEIGHT_DECAY = 0.05
BATCH_FRAMES = 12
MIN_TRAINING_STEPS = 100
STEPS_PER_FRAME = 1.0  # More steps, for each frame that has contact.
MAX_LOSS_VERTICES = 4000  # The loss is taken on a random sample of the vertices that move.
LOSS_FLOOR_MM2 = 1.0  # Under a frame's root, so that the loss is smooth at zero.

# Where the training touched: the vertices that a frame moves this far, and by this share of its greatest motion.
TOUCHED_MM = 0.3
TOUCHED_SHARE = 0.5

MAX_EXTRAPOLATION = 1.5  # A touch is out of distribution beyond this many times the training's largest area of contact.
ERROR_THRESHOLD_MM = 0.3  # Errors are measured over the skin that the simulator or the network moves this far.
MIN_REPLAYED_FRAMES = 4  # Of a touch, through which the simulator is led when it takes over a preview.
