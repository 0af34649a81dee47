"""Paints the built-in head's texture, in four tiles: brows, an eye, teeth and lashes."""

import struct
import zlib

import numpy as np

from fleshkeys.data.appearance import parameters as params
from fleshkeys.geometry.mesh import smoothstep
from fleshkeys.runtime.lazy_scipy import ndimage

TILES = ("skin", "eyes", "teeth", "lashes")  # two in a row, from the bottom left

_TILE_PIXELS = 512
_SUPERSAMPLING = 3
_MARGIN = 0.02  # of a tile, which nothing is mapped to, so that tiles do not bleed into each other

Extent = tuple[tuple[float, float], tuple[float, float]]
UNIT_EXTENT = ((0.0, 1.0), (0.0, 1.0))


def tile_uvs(tile: str, points: np.ndarray, extent: Extent) -> np.ndarray:
    """Return the UVs (N, 2), with V up, of points (N, 2) in a tile."""
    row, column = divmod(TILES.index(tile), 2)
    return (_in_tile(points, extent) + np.array([column, row])) / 2


def skin_uvs(points: np.ndarray) -> np.ndarray:
    """Return the UVs (N, 2) of the unrolled skin. Each face keeps some area, or texture filtering would speckle it."""
    in_tile = _in_tile(points, params.BROW_TILE_MM)
    brow = _in_tile(np.transpose(params.BROW_AREA_MM), params.BROW_TILE_MM)
    squeezed = [
        np.interp(values, (values.min(), *kept, values.max()), (_MARGIN, *kept, 1 - _MARGIN))
        for values, kept in zip(in_tile.T, brow.T, strict=True)
    ]
    return tile_uvs("skin", np.transpose(squeezed), UNIT_EXTENT)


def lash_height(is_lower: np.ndarray | bool, outward: np.ndarray) -> np.ndarray:
    """Return the height in the tile of points `outward` of the roots, from 0 to 1. Each lid has half of the tile."""
    return is_lower / 2 + _MARGIN + (0.5 - 2 * _MARGIN) * outward


def colour_png() -> bytes:
    random = np.random.default_rng(0)
    return _atlas_png([_brow(random), _eye(random), _teeth(), _lashes(random)])


def roughness_png() -> bytes:
    """Return a texture that is grey in each tile, as rough as its chief material."""
    names = ("Skin", "Sclera", "Teeth", "Upper Lashes")
    return _atlas_png([np.full((64, 64, 3), 255 * params.MATERIALS[name].roughness) for name in names])


def _atlas_png(tiles: list[np.ndarray]) -> bytes:
    """Each tile's first row is its lowest."""
    pixels = np.vstack([np.hstack(tiles[:2]), np.hstack(tiles[2:])])[::-1]
    return _encode_png(np.rint(pixels).clip(0, 255).astype(np.uint8))


def _encode_png(pixels: np.ndarray) -> bytes:
    """Return the file of RGBA pixels (H, W, 4). Pillow would do this, but the add-on does not bundle it."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width, _ = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0)  # 8 bits a channel, RGBA, not interlaced
    differences = np.diff(pixels, axis=1, prepend=np.uint8(0)).reshape(height, -1)
    rows = np.c_[np.ones(height, np.uint8), differences]  # each starts with its filter: 1 is the difference
    chunks = chunk(b"IHDR", header), chunk(b"IDAT", zlib.compress(rows.tobytes())), chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)


def _in_tile(points: np.ndarray, extent: Extent) -> np.ndarray:
    low, high = np.transpose(extent)
    return (points - low) / (high - low)


def _pixel_places(extent: Extent) -> list[np.ndarray]:
    """Return both coordinates (N, N) of each pixel."""
    return list(np.meshgrid(*(np.linspace(*ends, _TILE_PIXELS) for ends in extent)))


def _painted(base: tuple[int, ...], *layers: tuple[tuple[int, ...], np.ndarray]) -> np.ndarray:
    """Return opaque pixels (N, N, 4): each layer's colour over the last, by its coverage (N, N)."""
    pixels = np.full((_TILE_PIXELS, _TILE_PIXELS, 4), (*base, 255), np.float32)
    for colour, coverage in layers:
        pixels[..., :3] += coverage[..., None] * (colour - pixels[..., :3])
    return pixels


def _hair_coverage(curves: np.ndarray, root_pixels: float) -> np.ndarray:
    """Return the coverage (N, N) of tapering hairs (H, P, 2), in a tile's coordinates from 0 to 1."""
    size = _TILE_PIXELS * _SUPERSAMPLING
    widths = np.linspace(root_pixels * _SUPERSAMPLING, 1, curves.shape[1] - 1).round().astype(int).tolist()
    covered = np.zeros((size, size), bool)
    for width in set(widths):
        segments = np.flatnonzero(np.equal(widths, width))
        starts = size * curves[:, segments]
        ends = size * curves[:, segments + 1]
        points = np.linspace(starts, ends, int(np.abs(ends - starts).max()) + 2).reshape(-1, 2)
        x, y = points[((points >= 0) & (points < size)).all(axis=1)].astype(int).T
        centre_lines = np.zeros_like(covered)
        centre_lines[y, x] = True
        covered |= ndimage.maximum_filter(centre_lines, width)
    return covered.reshape(_TILE_PIXELS, _SUPERSAMPLING, _TILE_PIXELS, _SUPERSAMPLING).mean(axis=(1, 3))


def _brow(random: np.random.Generator) -> np.ndarray:
    """Hairs stand up near the nose, and lie down toward the temple."""
    across, height, half_width = np.transpose(params.BROW_LINE_MM)
    share = random.beta(1.1, 1.4, params.BROW_HAIRS)
    side = random.uniform(-1, 1, params.BROW_HAIRS)
    x = across[0] + share * np.ptp(across)
    roots = np.c_[x, np.interp(x, across, height) + side * np.interp(x, across, half_width)]
    angle = np.interp(share, (0, 0.2, 0.65, 1), (1.2, 0.45, 0, -0.5)) - 0.25 * side + random.normal(0, 0.1, len(x))
    steps = np.linspace(-0.4, 0.6, 5)[:, None] * params.BROW_HAIR_MM
    curves = roots[:, None] + steps * np.c_[np.cos(angle), np.sin(angle)][:, None]
    return _painted(params.SKIN, (params.BROWS, 0.9 * _hair_coverage(_in_tile(curves, params.BROW_TILE_MM), 1.3)))


def _eye(random: np.random.Generator) -> np.ndarray:
    x, y = _pixel_places(params.EYE_TILE_MM)
    radius = np.hypot(x, y) / params.IRIS_RADIUS_MM
    pupil = params.PUPIL_RADIUS_MM / params.IRIS_RADIUS_MM
    angles = np.linspace(-np.pi, np.pi, 140, endpoint=False)
    fibres = np.interp(np.arctan2(y, x), angles, random.uniform(0, 1, len(angles)), period=2 * np.pi)
    in_iris = smoothstep(radius, 1.04, 0.97)
    return _painted(
        params.SCLERA,
        (params.SCLERA_EDGE, smoothstep(radius, 1.4, 2.5)),
        (params.IRIS, in_iris),
        (params.IRIS_CENTRE, smoothstep(radius - 0.15 * fibres, 0.62, pupil)),
        (params.LIMBUS, in_iris * np.maximum(smoothstep(radius, 0.78, 0.98), 0.45 * fibres)),
        (params.PUPIL, smoothstep(radius, pupil + 0.03, pupil - 0.03)),
    )


def _teeth() -> np.ndarray:
    along, height = _pixel_places(params.TEETH_TILE_MM)
    gaps = np.cumsum([0, *params.TOOTH_WIDTHS_MM])
    off_centre = np.abs(2 * (np.interp(np.abs(along), gaps, np.arange(len(gaps))) % 1) - 1)  # 1 between two teeth
    gum_line = params.CROWN_HEIGHT_MM * (1 - 0.3 * off_centre**3)
    in_gap = smoothstep(off_centre + 0.12 * smoothstep(height, 1.5, 0.0), 0.86, 1.02)
    return _painted(
        params.TEETH,
        (params.TOOTH_GAP, 0.8 * in_gap + 0.15 * off_centre**2),
        (params.GUMS, smoothstep(height - gum_line, -0.3, 0.3)),
    )


def _lashes(random: np.random.Generator) -> np.ndarray:
    """Hairs grow upward in the tile, and are short near the nose."""
    curves = []
    for is_lower, count, length in zip((False, True), params.LASH_HAIRS, params.LASH_LENGTHS, strict=True):
        roots = np.linspace(0.08, 0.95, count) + random.normal(0, 0.003, count)
        lengths = length * np.interp(roots, (0, 0.4, 0.85, 1), (0.5, 0.95, 1, 0.8)) * random.uniform(0.75, 1, count)
        steps = np.linspace(0, 1, 8)
        x = roots[:, None] + random.normal(0.01, 0.012, (count, 1)) * steps**2
        curves.append(np.stack([x, lash_height(is_lower, lengths[:, None] * steps)], axis=2))
    pixels = _painted(params.LASHES)
    pixels[..., 3] = 255 * _hair_coverage(np.concatenate(curves), 4.0)
    return pixels
