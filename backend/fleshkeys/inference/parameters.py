"""The physical and tuned constants of inference."""

# Inertia. Chosen by eye.
MAX_FRAME_GAP_SECONDS = 0.5  # After a longer gap between frames, or a step back in time, the flesh starts from rest.
MAX_ACCELERATION_MM_S2 = 15 * 9810.0  # 15 g. A larger acceleration is a cut in the animation.
MIN_TIME_STEP_SECONDS = 1 / 240

# Left, back and up from between the eyes to the joint on which a take turns the head. Chosen by eye.
EYES_TO_NECK_MM = (0.0, 95.0, -40.0)

# The vertices from which shape weights are estimated. Chosen by eye.
SAMPLES_OVER_FACE = 400
SAMPLES_PER_SHAPE = 12  # So that the smallest shape is sampled too.
SHAPE_CORE_FRACTION = 0.3  # A shape's own samples move at least this fraction of its largest displacement.

# A point of a corrector's region uses the first latents only, in multiples of this. Chosen by timing.
RANK_STEP = 6
