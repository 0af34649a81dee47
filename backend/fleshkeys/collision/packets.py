"""Tests of all the triangles of a patch at once, with one in each SIMD lane.

A patch's packet (PACKET_ROWS, LANES) holds its triangles in one pose: the x, y and z of each corner, the unit normal,
and √(1 - cos) of the angle at each corner. Spare lanes repeat the last triangle. Tests return a bit for each lane.
"""

# mypy: disable-error-code="valid-type, empty-body"
# Warp reads the return type of a native function from its annotations, which `no_type_check` would hide.

from fleshkeys.fem.simd import LANES, simd_snippet
from fleshkeys.runtime.warp_setup import wp

NORMAL_ROW = 9
ANGLE_ROW = 12
PACKET_ROWS = 15

_CORNERS = f"const Lanes (*corner)[3] = (const Lanes (*)[3])packets.data + p * {PACKET_ROWS // 3};"
_OVERLAPS = """
IntLanes overlaps = ~IntLanes{};
for (int i = 0; i < 3; ++i) {
    overlaps &= (corner[0][i] <= upper[i]) | (corner[1][i] <= upper[i]) | (corner[2][i] <= upper[i]);
    overlaps &= (corner[0][i] >= lower[i]) | (corner[1][i] >= lower[i]) | (corner[2][i] >= lower[i]);
}
"""


@wp.func_native(
    simd_snippet(
        f"""
const int* index = corners.data + p * 3 * {LANES};
Lanes (*stored)[3] = (Lanes (*)[3])packets.data + p * {PACKET_ROWS // 3};
Lanes corner[3][3];
for (int k = 0; k < 3; ++k) {{
    // Four vertices at a time are transposed by shuffles. The last float of each is the next vertex's, and is unused.
    typedef float Four __attribute__((vector_size(16), aligned(4)));
    typedef float Eight __attribute__((vector_size(32)));
    Lanes quads[4];
    for (int j = 0; j < 4; ++j) {{
        Four v[4];
        for (int m = 0; m < 4; ++m) v[m] = *(const Four*)(x.data + index[{LANES} * k + 4 * m + j]);
        const Eight low = __builtin_shufflevector(v[0], v[1], 0, 1, 2, 3, 4, 5, 6, 7);
        const Eight high = __builtin_shufflevector(v[2], v[3], 0, 1, 2, 3, 4, 5, 6, 7);
        quads[j] = __builtin_shufflevector(low, high, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    }}
#define LOW(a, b) __builtin_shufflevector(a, b, 0, 16, 1, 17, 4, 20, 5, 21, 8, 24, 9, 25, 12, 28, 13, 29)
#define HIGH(a, b) __builtin_shufflevector(a, b, 2, 18, 3, 19, 6, 22, 7, 23, 10, 26, 11, 27, 14, 30, 15, 31)
    const Lanes even_xy = LOW(quads[0], quads[2]), odd_xy = LOW(quads[1], quads[3]);
    corner[k][0] = LOW(even_xy, odd_xy);
    corner[k][1] = HIGH(even_xy, odd_xy);
    corner[k][2] = LOW(HIGH(quads[0], quads[2]), HIGH(quads[1], quads[3]));
}}

for (int k = 0; k < 3; ++k)
    for (int i = 0; i < 3; ++i) stored[k][i] = corner[k][i];
const Lanes edge[3][3] = {{MINUS3(corner[1], corner[0]), MINUS3(corner[2], corner[1]), MINUS3(corner[0], corner[2])}};
const Lanes normal[3] = CROSS3(edge[0], edge[1]);
const Lanes scale = 1.0f / (__builtin_elementwise_sqrt(DOT3(normal, normal)) + 1e-20f);
for (int i = 0; i < 3; ++i) stored[{NORMAL_ROW // 3}][i] = scale * normal[i];
for (int k = 0; k < 3; ++k) {{
    const Lanes *out = edge[k], *in = edge[(k + 2) % 3];
    const Lanes cosine = -DOT3(out, in) / __builtin_elementwise_sqrt(DOT3(out, out) * DOT3(in, in) + 1e-20f);
    stored[{ANGLE_ROW // 3}][k] = __builtin_elementwise_sqrt(GREATEST(1.0f - cosine, Lanes{{}}));
}}
for (int i = 0; i < 3; ++i) {{
    Lanes lower = LEAST(corner[0][i], corner[1][i]), upper = GREATEST(corner[0][i], corner[1][i]);
    lower = LEAST(lower, corner[2][i]), upper = GREATEST(upper, corner[2][i]);
    REDUCE(lower, LEAST)
    REDUCE(upper, GREATEST)
    aabbs.data[i * aabbs.shape[1] + p] = lower[0];
    aabbs.data[(3 + i) * aabbs.shape[1] + p] = upper[0];
}}
"""
    )
)
def fit_packet(
    corners: wp.array3d[int],
    x: wp.array[wp.vec3],
    p: int,
    packets: wp.array3d[float],
    aabbs: wp.array2d[float],
) -> None:
    """Set patch p's packet and AABB for the pose x.

    `corners` is (P, 3, LANES). One float is read past each vertex, so x must have a spare one at its end.
    """


@wp.func_native(
    simd_snippet(
        f"""{_CORNERS}
const Lanes* normal = corner[{NORMAL_ROW // 3}];
const IntLanes bits = {{{", ".join(str(1 << lane) for lane in range(LANES))}}};
Lanes axis[3];
for (int i = 0; i < 3; ++i) {{
    axis[i] = (bits & lanes) != 0 ? normal[i] : Lanes{{}};
    REDUCE(axis[i], SUM)
}}
Lanes cosine = DOT3(axis, normal);
REDUCE(cosine, LEAST)
const wp::vec4 cone(axis[0][0], axis[1][0], axis[2][0], cosine[0]);
return cone * (1.0f / (__builtin_sqrtf(DOT3(cone, cone)) + 1e-20f));
""",
        "return wp::vec4();",
    )
)
def normal_cone(packets: wp.array3d[float], p: int, lanes: int) -> wp.vec4:
    """Return the mean unit normal of patch p's `lanes`, then the least cosine of any of their normals with it."""


@wp.func_native(simd_snippet(f"{_CORNERS} {_OVERLAPS} return BITS(overlaps);", "return 0;"))
def lanes_in_aabb(packets: wp.array3d[float], p: int, lower: wp.vec3, upper: wp.vec3) -> int:
    """Return the triangles of patch p whose AABBs overlap the one from `lower` to `upper`."""


@wp.func_native(simd_snippet(f"{_CORNERS} return BITS(sign * corner[{NORMAL_ROW // 3}][2] > 0.0f);", "return 0;"))
def lanes_facing_z(packets: wp.array3d[float], p: int, sign: float) -> int:
    """Return the triangles of patch p that face up, for a positive sign, or down."""


@wp.func_native(
    simd_snippet(
        f"""{_CORNERS}
const Lanes (*own_packet)[3] = (const Lanes (*)[3])packets.data + own_patch * {PACKET_ROWS // 3};
float own[4][3], lower[3], upper[3];  // its corners, then its normal
for (int i = 0; i < 3; ++i) {{
    for (int k = 0; k < 4; ++k) own[k][i] = ((const float*)&own_packet[k][i])[own_lane];
    lower[i] = LEAST(own[0][i], LEAST(own[1][i], own[2][i]));
    upper[i] = GREATEST(own[0][i], GREATEST(own[1][i], own[2][i]));
}}
{_OVERLAPS}
candidates &= BITS(overlaps);
if (!candidates) return 0;

// Which edges of each cross the other's plane? An edge that ends at a vertex of the other triangle does not count.
const IntLanes* index = (const IntLanes*)corners.data + 3 * p;
int own_shared[3] = {{}}, shared[3] = {{}};
for (int k = 0; k < 3; ++k)
    for (int j = 0; j < 3; ++j) {{
        const int is_same = BITS(index[j] == corners.data[(3 * own_patch + k) * {LANES} + own_lane]);
        own_shared[k] |= is_same, shared[j] |= is_same;
    }}
const Lanes other[3][3] = {{MINUS3(corner[0], own[0]), MINUS3(corner[1], own[0]), MINUS3(corner[2], own[0])}};
const float mine[3][3] = {{{{}}, MINUS3(own[1], own[0]), MINUS3(own[2], own[0])}};
const Lanes* normal = corner[{NORMAL_ROW // 3}];
Lanes own_height[3], height[3];
for (int k = 0; k < 3; ++k) {{
    own_height[k] = DOT3(normal, mine[k]) - DOT3(normal, other[0]);
    height[k] = DOT3(own[3], other[k]);
}}
int own_crosses[3], crosses[3], any = 0;
for (int k = 0; k < 3; ++k) {{
    const int next = (k + 1) % 3;
    own_crosses[k] = BITS(own_height[k] * own_height[next] <= 0.0f) & ~(own_shared[k] | own_shared[next]);
    crosses[k] = BITS(height[k] * height[next] <= 0.0f) & ~(shared[k] | shared[next]);
    any |= own_crosses[k] | crosses[k];
}}
if (!(candidates & any)) return 0;

// Such an edge passes through the triangle if it passes all three of its edges on one side. The side is the sign of
// the product of their Plücker coordinates, which is given the benefit of any doubt.
const float size = (upper[0] - lower[0]) + (upper[1] - lower[1]) + (upper[2] - lower[2]);
const float doubt = 1e-5f * size * size * size;
int left[3][3], right[3][3];
for (int j = 0; j < 3; ++j) {{
    const Lanes direction[3] = MINUS3(other[(j + 1) % 3], other[j]), moment[3] = CROSS3(other[j], direction);
    for (int k = 0; k < 3; ++k) {{
        const float own_direction[3] = MINUS3(mine[(k + 1) % 3], mine[k]);
        const float own_moment[3] = CROSS3(mine[k], own_direction);
        const Lanes side = DOT3(own_direction, moment) + DOT3(own_moment, direction);
        left[k][j] = BITS(side <= doubt), right[k][j] = BITS(side >= -doubt);
    }}
}}
int hits = 0;
for (int k = 0; k < 3; ++k) {{
    hits |= own_crosses[k] & ((left[k][0] & left[k][1] & left[k][2]) | (right[k][0] & right[k][1] & right[k][2]));
    hits |= crosses[k] & ((left[0][k] & left[1][k] & left[2][k]) | (right[0][k] & right[1][k] & right[2][k]));
}}
return candidates & hits;
""",
        "return 0;",
    )
)
def intersecting_lanes(
    corners: wp.array3d[int], packets: wp.array3d[float], own_patch: int, own_lane: int, p: int, candidates: int
) -> int:
    """Return those of the `candidates` of patch p that intersect one triangle of `own_patch`, or very nearly do."""


@wp.func_native(
    simd_snippet(
        f"""{_CORNERS}
Lanes v[3][3];
for (int k = 0; k < 3; ++k)
    for (int i = 0; i < 3; ++i) v[k][i] = (corner[k][i] - point[i]) * (i == 2 ? z_scale : 1.0f);
const Lanes edge[3][3] = {{MINUS3(v[1], v[0]), MINUS3(v[2], v[1]), MINUS3(v[0], v[2])}};
const Lanes normal[3] = CROSS3(edge[0], edge[1]), zero = {{}}, one = zero + 1.0f, far = zero + max_distance_sq;
Lanes distance_sq = far;
IntLanes is_over_face = ~IntLanes{{}};
for (int k = 0; k < 3; ++k) {{
    Lanes along = -DOT3(v[k], edge[k]) / (DOT3(edge[k], edge[k]) + 1e-30f);
    along = GREATEST(along, zero);
    along = LEAST(along, one);
    Lanes offset[3];
    for (int i = 0; i < 3; ++i) offset[i] = v[k][i] + along * edge[k][i];
    const Lanes to_edge = DOT3(offset, offset), turn[3] = CROSS3(v[k], edge[k]);
    distance_sq = LEAST(to_edge, distance_sq);
    is_over_face &= DOT3(turn, normal) > 0.0f;
}}
const Lanes height = DOT3(normal, v[0]);
distance_sq = is_over_face ? height * height / (DOT3(normal, normal) + 1e-30f) : distance_sq;
const IntLanes bits = {{{", ".join(str(1 << lane) for lane in range(LANES))}}};
distance_sq = (bits & candidates) != 0 ? distance_sq : far;
Lanes least = distance_sq;
REDUCE(least, LEAST)
if (!(least[0] < max_distance_sq)) return wp::vec2(-1.0f, max_distance_sq);
return wp::vec2((float)__builtin_ctz(BITS(distance_sq == least)), least[0]);
""",
        "return wp::vec2();",
    )
)
def nearest_lane(
    packets: wp.array3d[float], p: int, candidates: int, point: wp.vec3, z_scale: float, max_distance_sq: float
) -> wp.vec2:
    """Return the lane of the candidate that is nearest to a point, and its squared distance, with Z scaled.

    The lane is -1 if none is nearer than the maximum.
    """
