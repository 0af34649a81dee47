"""The retargeting pipeline [Wagner2025, Ch. 5, Eq. 6], prepared once for a source and a target.

A delta of the source goes through these steps:

1. Transfer it to the target's skin, at the scale of each feature (`skin_transfer`).
2. Add what the artist's examples (`patchwise_blending`), material (`tissue_step`) and `lip_contour` change.
3. Move the teeth and tongue (`mouth_parts`) and the eyes (`gaze`), and keep them behind the skin (`cover`).
4. Resolve the contact of lip with lip and lid with lid.
5. Move lashes, brows and beards with the skin (`followers`).
6. Follow the artist's own blink and open mouth (`own_shapes`).

A shape is then checked (`key_checks`).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.parts import Part, find_jaw
from fleshkeys.geometry.mesh import row_norms, smoothstep
from fleshkeys.geometry.sdf import SdfGrid
from fleshkeys.geometry.transform import Transform, fit_transform
from fleshkeys.retarget import covers, parameters
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.combination_shapes import find_combination_dependencies
from fleshkeys.retarget.followers import Followers
from fleshkeys.retarget.gaze import Eyes, measure_gaze, named_gazes
from fleshkeys.retarget.key_checks import KeyChecks
from fleshkeys.retarget.lip_contour import LipEdits, PaintedContour
from fleshkeys.retarget.mouth_parts import MouthParts
from fleshkeys.retarget.own_shapes import OwnShapes
from fleshkeys.retarget.patchwise_blending import PatchwiseBlending
from fleshkeys.retarget.registered_pair import RegisteredPair
from fleshkeys.retarget.skin_transfer import SkinTransfer
from fleshkeys.retarget.tissue_step import TissueStep
from fleshkeys.runtime.parallel_map import parallel_map
from fleshkeys.runtime.threads import core_count
from fleshkeys.runtime.warp_setup import is_gpu
from fleshkeys.sim.contact.solver import ContactSolver
from fleshkeys.sim.contact.surfaces import head_contact_surfaces
from fleshkeys.sim.head_space import to_head_space


class Retargeter:
    """Turns any shape or pose of the source into the target's.

    `warnings` says what cannot be transferred, and `faults` what is wrong with each shape that has been made.

    fast: use plain deformation transfer for the skin, with no closing of lids and lips and no contact.
    same_identity: the source has the target's own form and was already simulated, so it needs no contact.
    """

    def __init__(
        self,
        pair: RegisteredPair,
        artist_input: ArtistInput,
        fast: bool = False,
        device: str = "cpu",
        same_identity: bool = False,
    ) -> None:
        self.source = source = pair.source
        self.target = target = pair.target
        self._threads = 0 if is_gpu(device) else core_count()
        self._skin = skin = SkinTransfer(pair, fast)
        self.warnings = _warnings(pair, len(skin.fused_eyes))
        self.faults: dict[int, list[str]] = {}
        self.dependencies = find_combination_dependencies(source, [skin.source_mouth] if skin.source_mouth else [])

        to_target = Transform(skin.correspondence.alignment.linear * skin.features.jaw_scale)
        self._mouth = MouthParts(source, target, pair.pieces, to_target)
        self._eyes = Eyes(target, pair.pieces)
        self._named_gazes = named_gazes(pair.source_names)
        self._followers = Followers(target, pair.pieces)
        self._lip_cover = covers.lip_cover(target, pair.pieces, skin.correspondence.is_unbacked)
        self._lid_covers = list(covers.lid_covers(target, pair.pieces))
        self._lash_covers = list(covers.lash_covers(target, pair.pieces))
        self._checks = KeyChecks(target, pair.pieces, skin.lids, self._lip_cover, self._lid_covers)

        self._transferred = list(parallel_map(skin.transfer, source.deltas, self._threads))
        self.blending: PatchwiseBlending | None = None
        if artist_input.examples is not None:
            shapes = np.array([delta for delta, _ in self._transferred])
            examples = artist_input.examples_on(target)
            self.blending = PatchwiseBlending(skin.correspondence, examples, shapes, lambda d: skin.transfer(d)[0])
        self._contact = None if fast or same_identity else self._build_contact()

        material = artist_input.material
        self._tissue = TissueStep(self._rigged_target(), material, device) if material.loads_tissue else None
        painted = artist_input.lip_contour_on(target)
        self._contour = None if painted is None else PaintedContour(skin.correspondence, painted)
        edits = artist_input.lip_edits
        self._lip_edits = LipEdits(skin.correspondence, edits, painted) if edits else None
        self._source_names = pair.source_names
        self.warnings += [*material.warnings, *(self._lip_edits.warnings if self._lip_edits else ())]

        own = {name: target.deltas[pair.target_names.index(name)] for name in artist_input.own_shapes}
        self.own_shapes = OwnShapes(source, target, own, lambda delta: self._finish(delta, *skin.transfer(delta)))

    def retarget_shapes(self, shapes: Iterable[int]) -> Iterator[np.ndarray]:
        """Yield the target's delta (V, 3), in its rig's space and vertex order, for each index of a source shape."""
        deltas = self.source.deltas

        @cache
        def retarget_alone(shape: int) -> np.ndarray:
            return self._checked(shape, deltas[shape], *self._transferred[shape])

        def retarget(shape: int) -> np.ndarray:
            dependency = self.dependencies.get(shape)
            if dependency is None:
                return retarget_alone(shape)
            combined = deltas[shape] + dependency.weight * deltas[dependency.shape]
            retargeted = self._checked(shape, combined, *self._skin.transfer(combined))
            return self._checks.without_spikes(retargeted - dependency.weight * retarget_alone(dependency.shape))

        return map(self._to_rig_space, parallel_map(retarget, shapes, self._threads))

    def retarget_poses(self, poses: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the target's delta (V, 3) for each pose of the source rig. Rigid motion of the head is left out."""

        def retarget(source_delta: np.ndarray) -> np.ndarray:
            delta = self._finish(source_delta, *self._skin.transfer(source_delta), is_shape=False)
            return self._with_own_shapes(delta, source_delta) + at_rest

        at_rest = self._followers.follow(self._tissue.rest_delta) if self._tissue else 0.0
        source_deltas = (to_head_space(self.source, pose).pose - self.source.vertices for pose in poses)
        return map(self._to_rig_space, parallel_map(retarget, source_deltas, self._threads))

    def rest_delta(self) -> np.ndarray | None:
        """Return how (V, 3) the material changes the neutral, if it does. Poses include this, and shapes do not."""
        if self._tissue is None:
            return None
        delta = self._to_rig_space(self._followers.follow(self._tissue.rest_delta))
        return delta if delta.any() else None

    def _checked(self, shape: int, source_delta: np.ndarray, skin_delta: np.ndarray, jaw: Transform) -> np.ndarray:
        """Finish a shape, and note its faults."""
        delta = self._finish(
            source_delta, skin_delta, jaw, gaze=self._named_gazes[shape], name=self._source_names[shape]
        )
        delta = self._with_own_shapes(delta, source_delta)
        without_tongue = self._mouth.move_tongue(delta, source_delta, share=-1.0)  # which may come out between the lips
        motions = self._skin.lids.motions(source_delta)
        faults = self._checks.faults(delta, without_tongue, float(row_norms(source_delta).max()), motions)
        if faults:
            self.faults[shape] = faults
        return delta

    def _finish(
        self,
        source_delta: np.ndarray,
        skin_delta: np.ndarray,
        jaw: Transform,
        gaze: np.ndarray | None = None,
        is_shape: bool = True,
        name: str = "",
    ) -> np.ndarray:
        """Run steps 2 to 5 on a transferred delta (Vt, 3). `gaze` (2, 3) stands in if the source's eyes do not turn."""
        skin_delta, jaw = self._with_artist_input(source_delta, skin_delta, jaw, name)
        measured_gaze = measure_gaze(self.source, source_delta)
        if gaze is None or row_norms(measured_gaze).max() > np.radians(parameters.MIN_GAZE_DEGREES):
            gaze = measured_gaze
        delta = self._eyes.look(self._mouth.ride(skin_delta, jaw), gaze)

        if is_shape:  # it plays along a chord, and a lid that clears a round eye at both ends cuts through it halfway
            for cover in self._lid_covers:
                delta = 2 * cover.apply(delta / 2)
        for cover in filter(None, (*self._lid_covers, self._lip_cover)):
            delta = cover.apply(delta)
        if self._contact:
            delta = delta + self._contact_correction(delta, is_shape)

        delta = self._mouth.move_tongue(self._mouth.ride(delta, jaw), source_delta)
        delta = self._checks.without_spikes(self._followers.follow(delta))
        for cover in self._lash_covers:
            delta = cover.apply(delta)
        return delta

    def _with_artist_input(
        self, source_delta: np.ndarray, skin_delta: np.ndarray, jaw: Transform, name: str
    ) -> tuple[np.ndarray, Transform]:
        """Run step 2. `name` is that of the source's shape, if the delta is one."""
        if self.blending:
            example_delta = self.blending.example_delta(source_delta, skin_delta)
            jaw = self._chin_transform(skin_delta, example_delta) @ jaw
            lids = self._skin.lids
            skin_delta = lids.keep_shut(skin_delta + example_delta, skin_delta, lids.motions(source_delta))
        if self._tissue:
            skin_delta = self._tissue.apply(skin_delta, jaw)
        if self._contour:
            skin_delta = self._contour.apply(skin_delta, source_delta)
        if self.blending or self._tissue or self._contour:
            skin_delta = self._skin.close_lips(skin_delta, source_delta)
        return self._lip_edits.apply(skin_delta, name) if self._lip_edits else skin_delta, jaw

    def _with_own_shapes(self, delta: np.ndarray, source_delta: np.ndarray) -> np.ndarray:
        correction = self.own_shapes.correction(source_delta)
        if correction is None:
            return delta
        delta = delta + correction
        return delta + self._followers.follow(self._skin.close_lips(delta, source_delta) - delta)

    def _contact_correction(self, delta: np.ndarray, is_shape: bool) -> np.ndarray:
        """Return how contact moves the skin (Vt, 3).

        A shape is left alone where it moves nothing. Otherwise each would resolve the neutral's own intersections, and
        those corrections would add up.
        """
        assert self._contact
        on_skin = self.target.on_skin
        pose = self.target.vertices + delta
        correction = (self._contact.solve(pose).vertices - pose) * on_skin[:, None]
        if is_shape and correction.any():
            corrected = correction.any(axis=1)
            rest = self.target.vertices
            correction[corrected] *= _activity_near(rest[corrected], rest[on_skin], delta[on_skin])[:, None]
        return correction

    def _rigged_target(self) -> Head:
        """Return the target with the transferred shapes as its own."""
        target = self.target
        deltas = np.array([self._mouth.ride(*transferred) for transferred in self._transferred], np.float32)
        head = replace(
            target, deltas=deltas, features=replace(target.features, jaw_shape=self.source.features.jaw_shape)
        )
        return replace(head, jaw=find_jaw(head.vertices, head.triangles, head.part, deltas, head.jaw_open_delta))

    def _build_contact(self) -> ContactSolver:
        """Return the solver for the skin against itself. It learns the seams from the transferred shapes."""
        head = self._rigged_target()
        skin_alone = np.where(head.part == Part.SKIN, Part.SKIN, Part.PROP)
        return ContactSolver(head_contact_surfaces(replace(head, part=skin_alone, eyeballs=[])))

    def _chin_transform(self, skin_delta: np.ndarray, example_delta: np.ndarray) -> Transform:
        """Return the rigid motion that the examples add to the chin, for the lower teeth to follow."""
        correspondence = self._skin.correspondence
        on_chin = smoothstep(correspondence.jaw_weights, *parameters.CHIN_JAW_WEIGHTS)
        weights = correspondence.target_laplacian.area * self.target.outer * on_chin
        if np.count_nonzero(weights) <= 3:
            return Transform()
        pose = self.target.vertices + skin_delta
        return fit_transform(pose, pose + example_delta, weights)

    def _to_rig_space(self, delta: np.ndarray) -> np.ndarray:
        """Return a delta (Vt, 3) in the target rig's space and vertex order, with tiny rows set to zero."""
        delta = delta * (row_norms(delta) > parameters.MIN_DELTA_MM)[:, None]
        in_rig_space = self.target.features.to_head.inverse().apply_to_vectors(delta)
        return in_rig_space[self.target.welded_indices].astype(np.float32)


def _activity_near(points: np.ndarray, rest: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Return weights (N,) from 0 to 1: whether a delta (V, 3) starts or ends any motion near each point (N, 3)."""
    voxel_size = parameters.ACTIVE_VOXEL_MM
    grid = SdfGrid.around(points, voxel_size, voxel_size)
    voxels = np.rint((np.r_[rest, rest + delta] - grid.origin) / voxel_size).astype(int)
    in_grid = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
    largest_motion = np.zeros(grid.shape)
    np.maximum.at(largest_motion, tuple(voxels[in_grid].T), np.tile(row_norms(delta), 2)[in_grid])
    dilated = ndimage.maximum_filter(largest_motion, size=3)
    return grid.sample(smoothstep(dilated, *parameters.ACTIVE_MOTION_MM), points)


def _warnings(pair: RegisteredPair, fused_eye_count: int) -> list[str]:
    warnings = []
    fix = "Turn on Build Mouth (--build-mouth) to cut them open."
    if fused_eye_count:
        subject = "An eye of the target is" if fused_eye_count == 1 else "The eyes of the target are"
        warnings.append(f"{subject} closed, or one surface with the lids, so those lids do not blink. {fix}")
    if pair.source.openings.mouth and not pair.target.openings.mouth:
        warnings.append(f"The target's lips are one surface, so they stretch where the source's part. {fix}")
    return warnings
