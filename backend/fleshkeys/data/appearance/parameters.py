"""The built-in head's colours and the places of its features. All were chosen by eye.

Colours are sRGB, from 0 to 255. Lengths are millimetres from the head's origin: X to its left, Y backward and Z up.
"""

from typing import NamedTuple

SKIN = (222, 172, 146)
LIPS = (196, 118, 110)
MOUTH = (116, 44, 48)
TONGUE = (172, 82, 88)
GUMS = (205, 112, 116)
TEETH = (238, 231, 214)
TOOTH_GAP = (168, 146, 124)
SCLERA = (236, 231, 226)
SCLERA_EDGE = (222, 186, 178)
IRIS = (88, 116, 120)
IRIS_CENTRE = (134, 112, 66)
LIMBUS = (30, 42, 48)
PUPIL = (8, 8, 10)
BROWS = (74, 52, 42)
LASHES = (34, 24, 22)
LID_MARGIN = (206, 128, 120)
BLUSH = (220, 148, 132)


class Material(NamedTuple):
    """For a viewport that shows no texture. The roughness holds everywhere."""

    colour: tuple[int, int, int]
    roughness: float
    opacity: float = 1.0


MATERIALS = {
    "Skin": Material(SKIN, 0.55),
    "Lips": Material(LIPS, 0.4),
    "Mouth": Material(MOUTH, 0.35),
    "Tongue": Material(TONGUE, 0.35),
    "Gums": Material(GUMS, 0.3),
    "Teeth": Material(TEETH, 0.3),
    "Sclera": Material(SCLERA, 0.08),
    "Iris": Material(IRIS, 0.08),
    "Pupil": Material(PUPIL, 0.08),
    "Upper Lashes": Material(LASHES, 0.9, 0.75),
    "Lower Lashes": Material(LASHES, 0.9, 0.15),
}

# The mouth, by the mesh's edge loops.
LIP_RIM_EDGE = (474, 2665)  # two neighbours on the loop along which the lips meet
LIP_LOOPS = 4  # from that loop out to the lips' border
INNER_LIP_LOOPS = 2  # and in to the lining of the mouth

# Patches of colour on the left half of the skin: the centre, and the distance at which it has faded to 37%.
BLUSH_PATCHES = (((46, -112, -4), 20), ((0, -152, -2), 11), ((84, -30, 18), 22))
LID_MARGIN_MM = (17.0, 15.0)  # from the eye's centre: where the colour begins, and where it is full

# What each tile of the texture covers.
HEAD_AXIS_Y_MM = -50.0  # the skin is unrolled round this upright line, with the right half on the left
HEAD_RADIUS_MM = 80.0
BROW_TILE_MM = ((-2.0, 94.0), (0.0, 96.0))  # round the head, and up
BROW_AREA_MM = ((2.0, 66.0), (36.0, 60.0))  # the skin beyond this is squeezed into the rest of the tile
EYE_TILE_MM = ((-16.0, 16.0), (-16.0, 16.0))
ARCH_AXIS_Y_MM = -92.0  # the teeth are unrolled round this line
ARCH_RADIUS_MM = 37.0
TEETH_TILE_MM = ((-2.0, 80.0), (-2.0, 22.0))  # along the arch, and from the biting edge

BROW_LINE_MM = ((11, 45.0, 2.6), (22, 47.5, 3.4), (36, 50.0, 2.9), (47, 50.0, 2.0), (60, 45.0, 0.6))  # and half-width
BROW_HAIRS = 520
BROW_HAIR_MM = 4.5
IRIS_RADIUS_MM = 5.9
PUPIL_RADIUS_MM = 2.2
PUPIL_FACES_MM = 3.0  # the eyeball's innermost ring lies within this
TOOTH_WIDTHS_MM = (7.6, 6.0, 6.6, 6.4, 6.6, 9.5, 10.0, 20.0)  # from the middle
CROWN_HEIGHT_MM = 10.0
LASH_HAIRS = (170, 44)  # of an upper and a lower lid
LASH_LENGTHS = (0.95, 0.72)  # as shares of their strips
LASH_SPAN = (0.02, 0.98)  # of the tile's width, from the nose outward
