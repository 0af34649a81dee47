"""Transfer a delta of the skin at the scale of each feature: the lips by the mouth's size, the jaw by its own length.

The source's delta is split into the part that rides on its jaw, and the rest. The rest is scaled feature by feature and
mapped. The jaw's part is made anew, by turning the target's own jaw about its own hinge.

Among people the size of an expression hardly follows the size of a feature, so small differences are not scaled.
"""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.rims import RIM_COLUMNS, Rims
from fleshkeys.geometry.mesh import row_dots, row_norms, smoothstep
from fleshkeys.geometry.ray_caster import RayCaster
from fleshkeys.geometry.transform import Transform
from fleshkeys.retarget import parameters
from fleshkeys.retarget.correspondence import Correspondence
from fleshkeys.retarget.registration.chin import find_chin


class FeatureTransfer:
    """`mouth_scale` and `jaw_scale` are the sizes of the target's motions over those of the aligned source.

    `likeness` is 1 for a head of human form, whose slight differences from the source's are ignored, and falls to 0.
    """

    def __init__(self, correspondence: Correspondence, likeness: float) -> None:
        self._correspondence = correspondence
        source = correspondence.source
        target = correspondence.target
        head_scale = correspondence.alignment.scale
        self._scales = np.ones_like(source.vertices)
        is_slight = smoothstep(row_norms(correspondence.form_offsets), *parameters.HUMAN_OFFSET_MM[::-1])[:, None]
        self._form = target.vertices - likeness * is_slight * correspondence.form_offsets  # the skin that the jaw turns
        self._smooth = correspondence.target_laplacian.smoother((1 - likeness) * parameters.SHUT_LIP_SMOOTHING_MM)

        width_ratio = self.mouth_scale = 1.0
        if source.openings.mouth and target.openings.mouth:
            width_ratio = target.openings.mouth.width(target.vertices) / source.openings.mouth.width(source.vertices)
            width_ratio /= head_scale
            thicknesses = _lip_thickness(target), _lip_thickness(source)
            thickness_ratio = np.divide(*thicknesses) if all(thicknesses) else width_ratio
            thickness_ratio = np.clip(thickness_ratio, *parameters.LIP_THICKNESS_RANGE)
            self.mouth_scale = _beyond_human(np.sqrt(width_ratio * thickness_ratio))
            across = _beyond_human(width_ratio)
            self._scale_near(
                source.openings.mouth, (across, self.mouth_scale, self.mouth_scale), parameters.MOUTH_ZONE_MM
            )
        for source_eye, target_eye in zip(source.openings.eyes, target.openings.eyes, strict=True):
            if source_eye and target_eye:
                ratio = target_eye.gaps(target.vertices).max() / source_eye.gaps(source.vertices).max() / head_scale
                # A large eye gets the rest of its motion from `lids`, which spreads it over the skin that it has.
                self._scale_near(source_eye, np.full(3, min(_beyond_human(ratio), 1.0)), parameters.LID_ZONE_MM)

        self._source_hinge = source.eyes.mean(axis=0) + parameters.EYES_TO_HINGE_MM
        aligned_hinge = correspondence.alignment(self._source_hinge)
        offset = target.eyes.mean(axis=0) + head_scale * np.array(parameters.EYES_TO_HINGE_MM) - aligned_hinge
        self._hinge = aligned_hinge + offset * smoothstep(row_norms(offset), *parameters.HUMAN_OFFSET_MM)
        source_length = np.linalg.norm(find_chin(source) - self._source_hinge)
        length_ratio = np.linalg.norm(find_chin(target) - self._hinge) / source_length / head_scale
        self.jaw_scale = _beyond_human(np.sqrt(width_ratio * length_ratio))
        lever_ratio = np.linalg.norm(self._hinge) / np.linalg.norm(aligned_hinge)  # from the hinge to the lips
        self._angle_scale = self.jaw_scale / lever_ratio

    def transfer(self, source_delta: np.ndarray) -> tuple[np.ndarray, Transform]:
        """Return the delta (Vt, 3) of the target's skin for a delta (Vs, 3) of the source, and its jaw's motion."""
        correspondence = self._correspondence
        source = correspondence.source
        source_jaw = source.jaw.motion(source.vertices + source_delta)
        rigid = source_jaw(source.vertices) - source.vertices
        residual = source_delta - source.jaw_weights[:, None] * rigid
        weights = correspondence.jaw_weights[:, None]
        if row_norms(rigid[source.jaw.vertices]).max(initial=0) > parameters.MIN_JAW_TRAVEL_MM:
            # Lips that stay shut over an open jaw ride on it less than usual, and must on the target too.
            change = (row_dots(residual, rigid) / (row_dots(rigid, rigid) + parameters.MIN_JAW_TRAVEL_MM**2))[:, None]
            residual = residual - change * rigid
            weights = weights + self._smooth(correspondence.map_field(change))
        delta = correspondence.copy_delta(self._scales * residual)

        jaw = self._target_jaw(source_jaw)
        return delta + weights * (jaw(self._form) - self._form), jaw

    def _target_jaw(self, source_jaw: Transform) -> Transform:
        alignment = self._correspondence.alignment
        turn = alignment.apply_to_vectors(Rotation.from_matrix(source_jaw.linear).as_rotvec()) / alignment.scale
        rotation = Rotation.from_rotvec(self._angle_scale * turn).as_matrix()
        slide = self.jaw_scale * alignment.apply_to_vectors(source_jaw(self._source_hinge) - self._source_hinge)
        return Transform(rotation, self._hinge - rotation @ self._hinge + slide)

    def _scale_near(self, rims: Rims, scales: tuple[float, ...] | np.ndarray, zone_mm: tuple[float, float]) -> None:
        """Scale the source's motion around an opening by `scales` (3,), fading out over a range of distances."""
        vertices = self._correspondence.source.vertices
        distance = cKDTree(rims.midline(vertices)).query(vertices, distance_upper_bound=zone_mm[1])[0]
        share = smoothstep(np.minimum(distance, zone_mm[1]), zone_mm[1], zone_mm[0])
        self._scales *= np.asarray(scales) ** share[:, None]


def _beyond_human(ratio: float) -> float:
    """Return a ratio of sizes as a scale of motion: 1 within the variation among people, and close to it beyond."""
    logarithm = np.log(np.clip(ratio, *parameters.FEATURE_SCALE_RANGE))
    share = smoothstep(abs(logarithm), *parameters.HUMAN_LOG_VARIATION)
    return float(np.exp(share * logarithm * (parameters.ENLARGING_EXPONENT if logarithm > 0 else 1.0)))


def _lip_thickness(head: Head) -> float:
    """Return the median depth in mm from the front of the lips to their back, or 0 if no back is modelled."""
    rims = head.openings.mouth
    assert rims
    middle = slice(RIM_COLUMNS // 3, -RIM_COLUMNS // 3)
    offset = np.array((0, 0, parameters.LIP_PROBE_HEIGHT_MM))
    points = np.r_[(rims.upper @ head.vertices)[middle] + offset, (rims.lower @ head.vertices)[middle] - offset]
    backward = np.array((0.0, 1.0, 0.0))
    rays = RayCaster(head.vertices, head.skin)
    origins = points - parameters.MAX_FLESH_THICKNESS_MM * backward
    fronts = origins + np.outer(
        np.minimum(rays.cast(origins, backward).distance, 1e3) + parameters.RAY_OFFSET_MM, backward
    )
    depths = rays.cast(fronts, backward).distance
    return float(np.median(np.where(depths < parameters.MAX_FLESH_THICKNESS_MM, depths, 0.0)))
