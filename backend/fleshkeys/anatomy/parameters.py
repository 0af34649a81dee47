"""The constants of the anatomy. Lengths are life-size millimetres in head space, and names without a unit are ratios.

Every value here was chosen by eye, unless its comment gives another source. The only published data are the depths
of soft tissue [Hona2024], which are in `assets/tissue_depths.json`.

A box is its low and high corner. An ellipsoid is its centre and its radii. A profile is the abscissae and ordinates of
a piecewise linear function. A fade is where a smooth step is 0 and where it is 1.
"""

import numpy as np

# The mean head.
MEAN_FACE = {"mouth": (0.0, 0.0, 0.0), "left_eye": (32.0, 18.0, 68.0), "right_eye": (-32.0, 18.0, 68.0)}  # mm
MEAN_CHIN_MM = -48.0  # height of the bottom of the chin
MEAN_EYEBALL_OFFSET_MM = np.array((0.0, 13.0, 0.0))  # from the eye landmark to the eyeball's centre
MEAN_APERTURE_CENTRE_MM = (0, 5, 0)  # of the mouth's aperture, which reaches in behind the lips
MEAN_JAW_STD_MM = 21.5  # standard deviation, from side to side, of the skin that the jaw moves
MEAN_JAW_DIRECTION = (0.77, 0.64)  # cosine and sine: the jaw opens down and back, 40 degrees off the vertical

# The head (`head`, `features`).
HEAD_BOX_MM = np.array([(-135.0, -90.0, -125.0), (135.0, 270.0, 260.0)])  # head and neck; a body is left alone
HEAD_CENTRE_MM = (0, 90, 50)  # the skin is wound to face away from here
MIN_SKIN_TRIANGLES = 50
CHIN_HALF_WIDTH_MM = 15  # the bottom of the chin is searched for this near to the midline,
CHIN_MAX_DEPTH_MM = 32  # no farther back than this,
CHIN_HEIGHT_RANGE_MM = (-80, -25)  # and between these heights
SOCKET_LINING_RADII = 1.3  # skin within this many radii of an eyeball's centre lines its socket,
SOCKET_LINING_FRONT_MM = 2  # unless it is this far in front of the centre
LANDMARK_MIN_AREA = 0.1  # twice the area of the landmarks' triangle, over the squared distance from mouth to eye
FACE_NORMAL_RADIUS = 1.5  # of the skin that gives the face's normal, in distances from mouth to eye

# Visibility (`visibility`).
VISIBILITY_DIRECTIONS = 32  # rays over the whole sphere
VISIBILITY_SPACING_MM = 1.5  # between the points from which rays are cast
VISIBILITY_RAY_OFFSET_MM = 0.3  # rays start this far off the skin
VISIBILITY_MIN_COSINE = 0.15  # rays that graze the skin more than this are not cast
OUTER_SKIN_MIN_VISIBILITY = 0.2  # cosine-weighted fraction of a point's rays that escape
BACK_FACE_MAJORITY = 0.3  # back faces must exceed front faces by this fraction of a view to overrule the winding

# Apertures (`apertures`). The mesh's scale is not yet known, so lengths are in sample spacings.
MOVING_MIN_TRAVEL = 0.1  # a shape moves a vertex if it travels this fraction of the shape's largest displacement
SAMPLES_PER_RMS_RADIUS = 13  # sets the sample spacing from the size of the moving skin
MOVING_MAX_SPACINGS = 50  # skin farther than this from the centre of the moving skin is ignored
APERTURE_DISTANCE_RATIO = 2.5  # a distance that changes by this factor spans an aperture,
APERTURE_MIN_TRAVEL_SPACINGS = 0.7  # if it also changes by this much
SEPARATING_SEARCH_SPACINGS = 3.0  # the two sides of an aperture that is closed at rest lie within this of each other
SEPARATING_MIN_MOTION_SPACINGS = 1 / 2  # one of the two must move this far
CLOSING_SEARCH_SPACINGS = 1.6  # the two sides of an aperture that a shape closes come this near
CLOSING_MIN_MOTION_SPACINGS = 1 / 3  # they are searched for around the samples that move this far

# Landmarks from apertures (`aperture_landmarks`). "Strength" is `Aperture.strength`.
MIN_SEPARATING_STRENGTH = 0.1  # of the widening strength; with less, the aperture was already open at rest
JAW_MAX_CLOSING_STRENGTH = 0.2  # of the opening strength; with more, the shape moves a lid
JAW_MIN_OPENING_STRENGTH = 0.3  # of the strongest shape's
LID_MAX_JAW_TRAVEL = 0.2  # of the jaw's largest displacement: the lids move less with it, and the lower lip more
EYE_MIN_HEIGHT = 0.5  # above the mouth, as a fraction of the apertures' mean distance from it
EYE_BANDWIDTH = 0.3  # of mean shift, as a fraction of that distance
EYE_RETRY_DISTANCE = 1.1  # if no eyes are found, apertures nearer than this multiple of that distance are dropped
EYE_CANDIDATES = 4  # modes among which the pair is chosen
EYES_ONLY_BANDWIDTH = 0.7  # of mean shift when there is no mouth, in standard deviations along the apertures
EYE_MIN_STRENGTH_RATIO = 0.1  # of the weaker eye to the stronger
EYE_MAX_DISTANCE_RATIO = 1.2  # between the two eyes' distances from the mouth
EYE_MAX_JAW_COSINE = 0.15  # between the line through the eyes and the jaw's motion
EYE_SEPARATION_RANGE = (0.4, 1.5)  # the distance between the eyes, over their distance from the mouth
NOSE_MAX_MOUTH_STDS = 5.0  # the nose lies within this many of the mouth's standard deviations, and eyes seldom do
NOSE_CREASE_MAX_STRENGTH = 10.0  # the creases beside the nose are weaker than this, and most lids far stronger
MEAN_SHIFT_ITERATIONS = 5
MEAN_SHIFT_SUPPRESSION = 1.5  # bandwidths around a mode that are removed before the next is sought
LIP_FRONT_STDS = 1.3  # the lips lie this far in front of the aperture's centre,
LIP_FRONT_QUANTILE = 0.95  # but no farther than this quantile of it
MOUTH_ONLY_NORMAL_RADIUS_MM = 120  # of the skin that gives the face's normal when there are no eyes
EYES_ONLY_NORMAL_RADIUS = 2  # the same when there is no mouth, in distances between the eyes
EYES_ONLY_LID_RADIUS = 0.2  # of the skin that counts as a lid, in distances between the eyes

# Landmarks from a depth map (`relief`).
RELIEF_CAMERA_MM = 50.0  # rays start this far in front of the lips
RELIEF_SURFACE_AREAS_MM2 = np.geomspace(2.2e4, 3.0e6, 12)  # scales tried: from a bare mask to a large, clothed body
RELIEF_HEAD_SCALES = 6  # the first of those are of masks and heads, and are tried first
RELIEF_CERTAIN_COST = 0.5  # a fit below this ends the search
RELIEF_MAX_TRIANGLES = 100_000  # a denser mesh is decimated
RELIEF_MAX_COST = 0.85  # human heads score 0.15 to 0.5; hands, skulls and plain solids over 1
RELIEF_STAGES = (  # coarse to fine: hypotheses kept, stride through the cells, and each step's depth noise in mm
    (None, 5, (6.0, 5.0, 4.0)),
    (30, 3, (4.0, 3.0, 3.0)),
    (5, 1, (3.0, 2.0, 1.5, 1.5)),
)
NOSE_SAMPLE_AREA_MM2 = 10  # of surface for each random sample,
NOSE_SAMPLE_COUNT_RANGE = (20_000, 100_000)  # within these counts
NOSE_VOXEL_MM = 8  # the samples are averaged in voxels of this size
NOSE_NEIGHBOURHOOD_MM = 30  # a point's protrusion is its distance from the centroid of this neighbourhood
NOSE_MIN_PROTRUSION_MM = 4
NOSE_SUPPRESSION_MM = 12  # radius of non-maximum suppression
NOSE_RING_RADII_MM = (8.0, 16.0, 25.0, 35.0)  # depths on these rings around a tip are compared with the mean nose's
NOSE_ROLL_STEPS = 24
NOSE_MAX_DEPTH_MM = 70  # deeper hits, and misses, count as this
NOSE_DEPTH_OFFSET_COST = 0.1  # of each mm of constant offset, against a mm of mean residual
NOSE_HYPOTHESES_PER_SCALE = 14
FIT_MAX_RESIDUAL_MM = 45  # a ray that goes farther past the mean face counts as a miss
FIT_MISS_RESIDUAL = 5.0  # what a miss costs, in standard deviations of the noise
FIT_INITIAL_NOISE_FACTOR = 3  # the first robust weights assume this many times the noise
FIT_IRLS_ITERATIONS = 3
FIT_TRANSLATION_PRECISION = 0.01  # 1/mm², of the Gaussian prior on a step
FIT_ROTATION_SCALE_PRECISION = 30.0  # the same for radians, and for the logarithm of scale
FIT_MODE_PRECISION = 4.0  # the same for the PCA coefficients. Above 1, as the errors of neighbouring cells correlate.
FIT_MAX_LOG_SCALE_STEP = 0.2
DETAIL_SMOOTHING_MM = 7  # standard deviation of the filter that separates fine detail from overall form
DETAIL_MAX_RESIDUAL_MM = 10
REFINE_WINDOW_X_MM = (-18, 18.1, 1.0)  # start, stop and step of the depth map around each landmark
REFINE_WINDOW_Z_MM = (-12, 12.1, 0.5)
REFINE_MAX_DEPTH_MM = 25  # deeper hits, and misses, count as this
REFINE_INSET_MM = 0.5  # a landmark lies this far behind the lips or lids
LIP_CREASE_HALF_WIDTH_MM = 12
LIP_CREASE_DEPTH_RANGE_MM = (0.3, 8)  # a shallower crease is ignored, and a deeper one is clipped
LIP_CREASE_HEIGHT_STD_MM = 7  # of the Gaussian prior on its height
LIP_CREASE_PEAK_FRACTION = 0.8  # its height is the centroid of the depth profile above this fraction of the peak
OPEN_EYE_MIN_DEPTH_MM = 9  # behind the lids
OPEN_EYE_MIN_CELLS = 40  # of the depth map that are so deep

# The bones' motion (`bone_motion`).
CRANIUM_MIN_HEIGHT_MM = 15  # of its markers
CRANIUM_BALL_MM = ((0, 90, 90), 160)  # centre and radius within which they are sought
JAW_BALL_MM = ((0, 25, -20), 60)  # the same for the jaw
JAW_MARKER_MIN_TRAVEL = 0.5  # of the largest there, as the jaw opens
JAW_WEIGHT_REGULARISER_MM2 = 1.0  # takes the skinning weight to zero at the hinge
JAW_TEETH_MIN_TRAVEL_MM = 2  # the teeth serve as the jaw's markers if it moves them this far,
JAW_TEETH_MIN_TRIANGLES = 10  # on more than this many triangles
MARKER_COUNT_RANGE = (8, 400)  # on one bone
MARKER_MAX_CANDIDATES = 1200
MARKER_IRLS_ITERATIONS = 5
MARKER_MIN_WEIGHT = 1e-4  # of the largest
MARKER_RESIDUAL_MM = 0.2  # a vertex that departs less than this from a rigid motion counts as bone
RIGID_PATCH_MIN_AREA = 0.02  # of the whole surface
RIGID_PATCH_TOLERANCE = (0.005, 1e-3)  # an edge's change of length: relative, plus absolute in mm
UNSTRETCHED_TOLERANCE = (0.06, 0.02)  # the same for teeth and props, which artists deform a little

# The eyes (`eyes`).
EYE_SEARCH_MM = 75.0  # from the eye landmark to the back of the largest cartoon eyeball
EYE_MIN_AREA_IN_RANGE = 0.9  # of a component, within that distance
LID_RADIUS_MM = 18.0  # the lids lie this near to the landmark
BLINK_EXPONENT = 4  # of downward travel, when the blink is chosen: a brow lowers more skin, but less far
LID_FOLLOWER_MAX_ERROR = 0.6  # a component follows the lids if it misses less than this of their squared motion
PUPIL_RAYS_MM = np.array([(0.0, 0.0, 0.0), (3.0, 0.0, 0.0), (-3.0, 0.0, 0.0), (0.0, 0.0, 2.0), (0.0, 0.0, -2.0)])
PUPIL_MIN_HITS = 0.7  # of those rays, which pass the landmark at these offsets
EYE_DEPTH_RANGE_MM = (-6.0, 25.0)  # of an eye's front behind the landmark; a spectacle lens is farther forward
EYE_MIN_COVERED = 0.4  # a round component with this much of its area behind skin is an eye, however it moves
EYE_MIN_ASPECT = 0.55  # an iris or an eyeball is at least this tall for its width; a strip along the lids is not
EYE_DETAIL_MARGIN_MM = 3.0  # a cornea or a highlight stands this far out from the rest of the eye
EYE_DETAIL_MAX_DEPTH = 1.2  # behind the eye's front, as a multiple of the eye's size
EYE_DETAIL_MIN_INSIDE = 0.95  # of a detail's vertices lie within those bounds
EYE_DETAIL_MAX_BEFORE_LIDS = 0.5  # of its vertices lie in front of the lids
HIGHLIGHT_MAX_MM = 15.0  # a highlight is shorter than this; a strip of lashes is longer
EYEBALL_MIN_AREA = 0.5  # of the eye's largest component
EYEBALL_MIN_VERTICES = 13
EYEBALL_RADIUS_RANGE_MM = (6.0, 45.0)
EYEBALL_SPHERE_ERROR = 0.12  # of its radius: how far an eyeball with a bulging cornea is from a sphere
EYEBALL_MIN_CENTRE_DEPTH = 0.5  # of its radius, behind its front

# The mouth (`mouth`).
MOUTH_BOX_MM = np.array([(-55.0, -25.0, -45.0), (55.0, 115.0, 45.0)])  # from the fangs of a muzzle to the throat
MOUTH_MIN_AREA_IN_BOX = 0.8  # of a component in the mouth
MOUTH_MAX_HEIGHT_MM = 25.0  # of its centroid above or below the lips; a blush card stowed in the head is farther
MOUTH_VISIBILITY_SAMPLES = 64  # triangles of each component from which rays are cast
HIDDEN_MAX_VISIBILITY = 0.1  # of the forward rays escape from what lies behind closed lips
TEETH_MAX_VISIBILITY = 0.62  # fewer escape from teeth, even in an open mouth, and more from a moustache
TEETH_VIEWPOINT_MM = 25.0  # teeth are wound to face a viewer this far in front of the lips
TEETH_BOX_MM = np.array([(-32.0, 3.0, -14.0), (32.0, 57.0, 14.0)])  # where teeth that are welded to the skin can be
WELDED_TEETH_MIN_AREA_MM2 = 500.0  # a smaller area is a part of the lining that happens not to stretch
MOUTH_BAG_MIN_OCCLUSION = 0.9  # of the rays from a mouth bag's centroid hit it,
MOUTH_BAG_FRONT_COSINE = 0.3  # not counting those that point forward by more than this
MOUTH_BAG_MAX_RIM_DEPTH = 0.5  # of its boundary behind the lips, over its centroid's
MOUTH_BAG_MAX_GAP_MM = 4.0  # between its boundary and the skin
MOUTH_BAG_MIN_HALF_WIDTH_MM = 8.0

# The tongue (`tongue`).
TONGUE_VIEW_DIRECTION = np.array((0.0, -1.0, 2.0))  # it is wound to face a viewer above and in front
TONGUE_MIN_SIZE_MM = 10.0  # a tongue is wider and longer than this; one tooth is not
TONGUE_MIN_HALF_WIDTH_MM = 2.5  # on each side of the midline
TONGUE_MAX_HEIGHT_MM = 8.0  # of its centroid above the lips; that of a palate lies higher
TONGUE_SECTIONS = (0.4, 0.7, 4)  # first and last cross-section, as fractions of its length, and their number
TONGUE_MAX_GROOVE_MM = 3.0  # the floor of a mouth lies farther below the teeth
TONGUE_MAX_ASPECT = 0.95  # width over length, if no shape deforms it
TONGUE_PROBE_DEPTHS_MM = (25.0, 35.0, 45.0, 55.0)  # behind the lips: where to look for the top of a tongue
TONGUE_PROBE_HEIGHTS_MM = (4.0, 12.0)  # above the lips: one of these is between the tongue and the palate
TONGUE_INTERIOR_MM = 4.0  # this far under its top is the inside of a thick tongue
TONGUE_SECTION_HALF_WIDTH_MM = 8.0  # of the slice around an interior point in which the tongue's height is measured
TONGUE_RADIUS_MM = 35.0  # from an interior point, its sides and tip are no farther than this
TONGUE_MIN_BACK_FACING = 0.8  # of the area that an interior point sees
TONGUE_MAX_WIDTH = 0.9  # of the gums that it is joined to

# Props (`props`).
PROP_BOX_MM = np.array([(-125.0, -90.0, -80.0), (125.0, 165.0, 115.0)])  # hair reaches the scalp, clothes the neck
PROP_MAX_DEPTH_MM = 110.0  # behind the lips; what lies wholly behind the ears is hair
PROP_MIN_EXPOSED = 0.1  # of its area is outside the skin
PROP_CONTACT_MM = 1.5  # nearer to the skin than this, or under it, a piece touches it
PROP_MAX_CONTACT = 0.25  # of its area: glasses touch the skin with less, brows and beards with more
PIERCING_MAX_MM = 15.0  # a closed solid no larger than this is a piercing, however much of it is in the skin
LASH_RADIUS_MM = 28.0  # from an eye landmark
LASH_MIN_AREA_IN_RANGE = 0.9  # of a piece of lashes lies within that radius,
LASH_ROOT_MM = 3.0  # and this near to the skin lies
LASH_MIN_ROOTED = 0.1  # this fraction of its area

# The skull (`skull`).
SKULL_VOXEL_MM = 3.0
SKULL_GRID_BELOW_CHIN_MM = 45
SKULL_SAMPLE_SPACING_MM = 2.5  # of the surfaces from which SDFs are built
BONE_CLEARANCE_MM = 2.5  # between bone and any skin: more than the error of an isosurface through the voxels
BONE_MIN_ISLAND = 0.05  # of a bone's largest connected volume; smaller ones are removed
SUPPLIED_BONE_DILATION_VOXELS = 0.25  # so that plates thinner than a voxel survive
TISSUE_DEPTH_SHEPARD_MM2 = 9  # added to squared distances in Shepard's weights
TISSUE_DEPTH_FILTER_VOXELS = 3
NOSE_ELLIPSOID_MM = ((0, -10, 36), (23, 28, 25))  # the part that is cartilage
EAR_ELLIPSOID_MM = ((95, 118, 68), (35, 38, 42))  # where the left ear may stand, above its lobe
LIPS_ELLIPSOID_MM = ((0, 8, 0), (38, 25, 19))  # the lips and the orbicularis oris
CRANIUM_ELLIPSOID_MM = ((0, 100, 85), (110, 150, 135))  # bounds the cranium
CRANIUM_BASE_PROFILE_MM = ((55, 80, 125, 160, 200), (11, 34, 30, 32, 45))  # Z of its underside, by Y
ORBIT_RADIUS_MM = 19
MANDIBLE_BORDER_Y_MM = (30, 95)  # its lower border rises from the chin between these depths,
MANDIBLE_BORDER_RISE = 0.55  # by this fraction of the way to the lips' height
MANDIBLE_TOP_PROFILE_MM = ((58, 74), (-11, 42))  # Z of its top, by Y: the body, and then the ramus
MANDIBLE_BACK_PROFILE_MM = ((-20, 45), (90, 98))  # Y of its back, by Z
MANDIBLE_HOLLOW_ELLIPSOID_MM = ((0, 125, 0), (32, 99, 32))  # the inside of its arch, seen from above
MANDIBLE_HALF_WIDTH_MM = 62

# Samples of the flesh (`flesh_samples`). The sample spacing is half of an element's size.
FACE_ZONE_MAX_DEPTH_MM = 94  # back to the ears
FACE_ZONE_MAX_HEIGHT_MM = 145
ZONE_BELOW_CHIN_MM = 35
FADE_MM = 15.0  # the correction fades out over this border of the simulated zone
FLESH_MAX_DEPTH_MM = 28.0  # flesh is simulated down to here where no bone comes first
FLESH_EYEBALL_RADIUS_MM = 11  # there is no flesh this near to an eyeball's centre
BEHIND_SKIN_COSINE = -0.3  # a direction points into the flesh if its cosine with the skin's normal is lower
FACING_COSINE = 0.7  # two samples face each other across air if both normals point at the other by more
COARSE_EDGE_SPACINGS = 1.2  # a triangle with a longer edge gets samples inside it
LINK_SPACINGS = 1.35  # neighbours within this distance may be linked: across a voxel's face, but not its edge
SKIN_LINK_SPACINGS = 2  # samples that share an edge of the skin are always linked within this distance
CUT_MIN_MOTION_MM = 1.0  # a link is cut only by a shape that moves one of its ends this far,
CUT_STRETCH = 1.6  # and moves the ends apart by more than this times their distance,
CUT_MAX_SPACINGS = 3  # or by this, if it is less,
CUT_MARGIN_MM = 0.5  # plus this
MOUTH_LINING_ELLIPSOID_MM = ((0, 50, 0), (45, 35, 40))  # a head has a mouth cavity if its inner skin in here
MOUTH_LINING_MIN_AREA_MM2 = 1500  # has this area
MOUTH_CAVITY_ELLIPSOID_MM = ((0, 50, 0), (32, 40, 16))  # left empty in a head that has none

# Kinds of tissue (`lattice`).
MUSCLE_DEPTH_MM = 9  # flesh deeper than this is muscle, as is the deeper half of thinner flesh
ORBICULARIS_DEPTH_MM = 1.5  # around the lips and eyes, muscle begins at this depth
ORBICULARIS_OCULI_RADIUS_MM = 24
NOSE_CARTILAGE_INSET_MM = 2  # inside the nose's ellipsoid
NOSE_CARTILAGE_MIN_HEIGHT_MM = 21
EAR_CARTILAGE_MIN_BONE_DISTANCE_MM = 8

# Binding riders to the skin (`binding`).
ROOT_DISTANCE_FACTOR = 3.0  # a vertex is its own root only where the skin is this many times nearer than another root
WIDE_EYE_BLINK = -0.4  # weight of the blink at which the lids are well apart, and not yet in the brows
LOWER_LID_MAX_BLINK_MM = 1.0  # skin that a blink moves less than this counts as the lower lid
LOWER_LID_MIN_CONTACT = 0.35  # a piece with no blink of its own belongs to the lower lid with this much contact there
BINDING_MIN_MOTION_MM = 0.1  # a smaller displacement counts as none

# Rotations of the skin (`patch_rotations`).
PATCH_RADIUS_MM = 6.0  # of the skin that rotates a root: a whole lid margin, so that no one triangle decides
PATCH_MAX_VERTICES = 24  # bounds the work on a dense mesh
PATCH_MOTION_WEIGHT = 0.3  # skin that a blink or the jaw moves apart counts as this fraction of that travel farther
PATCH_ONE_RING_WEIGHT = 0.05
PATCH_DAMPING_MM2 = 0.3  # added to a patch's moment of inertia, so that one with no extent does not rotate

# Riders (`riders`, `flexible_riders`, `rigid_props`).
FACE_CENTRE_MM = np.array((0.0, 40.0, 30.0))  # between the cheekbones
FACE_RADIUS_MM = 105.0  # brows and beards lie within this, and hair reaches beyond
RIDER_MIN_MOTION_MM = 0.5  # a smaller displacement is a residue of the head's motion, not a shape's own
RIDER_ATTACHMENT_MM = 3.0  # the skin holds no vertex that is this much farther from it than the roots of its piece
RIDER_CORRECTION_FADE_MM = (0.005, 0.02)  # riders are left alone under a correction too small to see
RIDER_SMOOTHING_MM = 6.0  # a rider evens out its roots' motion over this length
RIDER_SHORT_EDGE_MM = 0.1  # an edge shorter than this has no direction worth keeping
RIDER_WELDED_STIFFNESS = 1e6  # of the spring on a vertex that belongs to another part too, over that on a root
RIDER_ITERATIONS = 4  # local-global; each takes about a quarter off the strain. Tuned on lashes welded to the lids.
RIDER_OVER_RELAXATION = 1.5  # of those; they converge for any value under 2
PROP_CONTACT_FADE_MM = (5.0, 1.0)  # by distance from the skin: how far the skin carries a prop
PROP_DAMPING_MM2 = 25.0  # a prop that rests on less skin than this translates with it more than it rotates
PROP_JOIN_MM = 3.0  # pieces of a prop this near to each other are one rigid body, as a lens and its frame are

# Films: the tear lines and shadow strips that lie on an eyeball.
FILM_FADE_RADII = (1.25, 1.1)  # by distance from the eyeball's centre: how far a rider is a film
FILM_SMOOTHING_MM = 20.0  # a film between the lids slips under them rather than stretch
FILM_MIDDLE_HALF_WIDTH_MM = 5.0  # whether a piece spans both lids is judged this near to the middle of an eye
FILM_MIN_ROOTS_ON_LID = 0.2  # it does if each lid has this fraction of its roots there
UPPER_LID_MIN_TRAVEL = 0.5  # of the largest there, in a blink
FILM_LID_MARGIN_RADII = 0.1  # a film is interpolated from the skin up to this far beyond its fade
FILM_MAX_LID_VERTICES = 1000
FILM_SHEPARD_MM2 = 0.05  # added to squared distances in Shepard's weights
FILM_MIN_WEIGHT = 0.01  # of a row's largest; smaller ones are dropped

# Rims of the eyes and the mouth. Lengths are in eye distances. Tuned on human, anime and cartoon heads.
RIM_RAY_COUNT = 24
MIN_RIM_EDGES = 6
EYE_REGION = (0.75, 0.9, 0.8)  # half the box that is searched, across, in depth and in height
EYE_NORMAL_RADIUS = 0.5  # the skin this near to an eye gives the direction in which it faces
MAX_EYE_YAW_DEGREES = 70.0
EYE_CONE_DEGREES = 40.0
EYE_RIM_VISIBILITY = 0.2
EMPTY_SOCKET_VISIBILITY = 0.45  # with no eyeball in it, more of a socket is seen
MIN_EYE_FULLNESS = 0.06  # the area of the opening over its squared width
EYE_CENTRE_MARGIN = 0.08  # an eyeball's centre may lie this far above or below a narrow opening
MIN_EYE_WIDTH = 0.08
MAX_EYEBALL_SIZE = 1.5
EYEBALL_MIN_ASPECT = 0.5  # height over width. A flatter piece is a strip along a lid
EYEBALL_MIN_COVERED = 0.2  # the share of it that is behind the skin
MOUTH_REGION = ((-2.0, -3.0, -2.6), (2.0, 1.6, -0.1))  # the box that is searched, from between the eyes
MOUTH_CONE_DEGREES = 75.0
MOUTH_RIM_VISIBILITIES = (0.2, 0.45)
OPEN_MOUTH_WIDTH_RATIO = 1.25  # the higher level is used if its contour is this much wider
MIN_MOUTH_WIDTH = 0.12
MAX_MOUTH_ASYMMETRY = 0.6  # twice the offset of its middle from the midline, in its own widths
MOUTH_CAVITY_AREA = 0.4  # hidden skin of this many squared widths is surely a cavity
USUAL_MOUTH_DROP, MOUTH_DROP_LOG_STD = 0.95, 0.55  # of a log-normal prior on the mouth's distance under the eyes
MAX_MOUTH_SETBACK = 0.45  # behind the eyes
MIN_MOUTH_LIKELIHOOD = 0.15

# The search for a face by its openings. Tuned on the same heads.
MAX_SEARCHED_PIECES = 1500  # the largest
MAX_SKIN_CANDIDATES = 40  # only so many of the largest are searched for holes
MAX_EYE_HYPOTHESES = 60
MIN_EYE_VERTICES = 4
EYE_PIECE_MIN_ROUNDNESS, EYE_HOLE_MIN_ROUNDNESS = 0.45, 0.12  # the second principal spread over the first
EYE_SPACING_RADII = (1.6, 24.0)  # from one eye to the other
EYE_SIZE_TOLERANCE = 0.25  # of the logarithm of the ratio of their radii
EYE_MIRROR_TOLERANCE = 0.25  # radii
MIRROR_TEST_POINTS = 50
USUAL_EYE_RADIUS = 0.2  # eye distances, as are the next two
FORWARD_RADIUS = 0.7  # the skin this near to the eyes gives the direction in which the face looks
HEAD_RADIUS = 2.5  # the skin this near to them is convex, which tells its outside from its inside
SKIN_REACH_RADII = 1.5
SKINS_PER_HYPOTHESIS = 2
SKIN_MIN_AREA = 0.5  # around each eye, in squared reaches
ALIGNED_DEGREES = 2.0
SNAP_FORWARD_DEGREES = 30.0
UPSIDE_DOWN_ODDS = 2.0  # a mouth that turns the head upside down must be this much likelier
