"""Thresholds for reading an artist's rig, each with its unit and its source.

A "head size" is the diagonal of the head's bounding box: about 0.4 m at life size. A "weight" is a normalised skin
weight, from 0 to 1. Millimetres are those of a life-size head, whatever the scene's scale.
"""

import math

# Which objects are parts of a head.
PART_MARGIN = 0.05  # Head sizes by which a part may stick out of the head's box. Chosen by eye.
PART_MIN_FRACTION_INSIDE = 0.95  # Fraction of a part's vertices that must lie in that box. Chosen by eye.
PART_MAX_SIZE = 0.75  # Head sizes. A larger mesh is another head. Chosen by eye.
NEGLIGIBLE_OFFSET = 1e-5  # Head sizes: 4 micrometres. A smaller offset counts as none. Chosen by eye.

# Which shape keys make the likeness.
LIKENESS_MIN_MOVED_FRACTION = 0.85  # Of what any expression moves. On three real rigs, `jawOpen` moves up to 0.77.
LIKENESS_MAX_STRAIN = 0.5  # Of an edge's length. Lids, lips and their corners pass it in expressions. Chosen by eye.
LIKENESS_MAX_STRAINED_FRACTION = 0.003  # Of the edges that a key moves: a few slivers. Chosen by eye.

# Bakes.
ANCHOR_QUANTILE = 0.3  # Anchors are among this fraction of a part's vertices that the rig moves least. Chosen by eye.
BAKED_KEYS_TOLERANCE = 5e-5  # Head sizes: 0.02 mm, less than the gap that contact leaves.
MAX_BAKED_KEYS = 128  # Count. Chosen by eye.
MEMORY_SECONDS = 2.0  # For which inertia, sticky lips and touch remember a frame. Chosen by eye.
PROBE_FRAMES = 24  # Count of the frames that stand in for the shapes of a head that has none. Chosen by eye.
MAX_KEY_MISS = 1e-3  # Head sizes: 0.4 mm, by which a corrective key may miss the simulation. Chosen by eye.

# Which bones belong to the head.
MAJORITY_WEIGHT = 0.5  # Weight above which a vertex belongs to a set of bones. Chosen by eye.
KEYED_MIN_OFFSET = 1e-4  # Diagonals of the mesh's box that a shape key must move a vertex to count. Chosen by eye.
HEAD_BONE_MIN_FRACTION = 0.25  # Of the largest weight that any bone has on keyed vertices. Chosen by eye.
FACE_BONE_MARGIN = 0.15  # Head sizes around the head's box that count as inside, for face bones. Chosen by eye.
FACE_BONE_MIN_FRACTION_INSIDE = 0.9  # Fraction of a face bone's total weight that lies inside. Chosen by eye.

# How far a bone moves when its channel is fully on, as a shape key is at 1.
BONE_FULL_ANGLE = math.radians(20.0)  # Radians. Chosen by eye.
BONE_STEPS_PER_HEAD_SIZE = 40  # A full translation is a head size divided by this: about 1 cm. Chosen by eye.
MAX_BONE_PROBES = 96  # Count. It bounds the time of preparing a rig with hundreds of bones. Chosen by eye.

# Hands.
FINGERTIP_MIN_WEIGHT = 0.5  # Fraction of a vertex group's largest weight, for a vertex to be its tip. Chosen by eye.
OWN_HANDS_MIN_DISTANCE_MM = 400.0  # From the mouth to about the elbow, with the arms at rest. Chosen by eye.

# The rotations of a take.
EYE_PIVOT_MAX_DISTANCE_MM = 25.0  # From the middle of an eye's opening to the pivot of its bone. Chosen by eye.
EYE_BONE_MIN_MEAN_WEIGHT = 0.9  # An eyeball follows its bone rigidly, where a lid's weights fade. Chosen by eye.
EYE_MAX_KEYED_FRACTION = 0.5  # If shape keys move this much of an eyeball, they turn it already. Chosen by eye.

# The driver of a single corrective key.
DRIVER_MIN_VALUE = 0.02  # Fraction of a channel's full value, below which it is at rest. Chosen by eye.
DRIVER_MIN_DISPLACEMENT = 0.1  # Fraction of the largest displacement by any one channel. Chosen by eye.

# Pick Face.
SYMMETRY_SAMPLES = 400  # Count of the vertices that are mirrored to test a plane. Chosen by eye.
SYMMETRY_TOLERANCE = 0.01  # Head sizes. A mirrored vertex this far from the surface has the full error. Chosen by eye.
SYMMETRY_MAX_ERROR = 0.5  # Mean error, from 0 to 1, above which both sides must be clicked. Chosen by eye.
SYMMETRY_TIE = 0.02  # Mean error by which a plane must beat an earlier one. Chosen by eye.
PICK_RAY_STEP = 1e-4  # Head sizes past a hit, from which a ray goes on. Above float32's rounding.
PICK_MAX_LAYERS = 32  # Count of the surfaces that a ray passes through. Chosen by eye.
PICK_SKIN_REACH = 0.1  # Of the distance from chin to mouth corner. A hit this near the skin is on it. Chosen by eye.
PICK_MIN_SPACING = 0.05  # Of the distance from mouth to eyes, between picked points. Chosen by eye.
PICK_DOT_RADIUS = 0.006  # Of the viewport's distance from what it orbits. Chosen by eye.
MOUTH_TO_EYES_MM = 70.0  # On a mean adult face, rounded.

# Review Keys.
REGION_SPLIT_MM = (0.0, 0.0, 35.0)  # In head space, where the halves meet: halfway from the mouth to the eyes.
REGION_BLEND_MM = 24.0  # The width over which one half fades into the other. Chosen by eye.
RANGE_OF_MOTION_SECONDS = 0.8  # For each key, on and off again. Chosen by eye.

# Overlays.
LANDMARK_RADIUS_MM = 6.0  # Of the empties of Show Anatomy. Chosen by eye.
MARKER_RADIUS_MM = 3.0  # Of the empties of Show Fit. Chosen by eye.
HANDLE_RADIUS = 0.015  # Of a puppet's handles, as a fraction of the mesh's longest side. Chosen by eye.
FULL_COLOUR_STRAIN = 1.0  # Strain, so twice the rest length, that Show Problems paints full yellow. Chosen by eye.
FULL_COLOUR_CORRECTION_MM = 2.0  # The correction that it paints full blue. Chosen by eye.
