"""From a fit to a rig: on the scan's own mesh, or on the built-in head's."""

from dataclasses import dataclass, field, replace

import numpy as np

from fleshkeys.anatomy.head import find_head
from fleshkeys.neural.faces.fitting import Camera, Fitted, fit_photo, fit_scan
from fleshkeys.neural.faces.model import Faces
from fleshkeys.retarget.direction import Direction
from fleshkeys.retarget.pairing import Pairing, pair_heads
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.rig.placement import Placement
from fleshkeys.rig.progress import Progress
from fleshkeys.rig.rig import Rig

POOR_MM = 3.0


@dataclass(frozen=True, eq=False)
class Sitter:
    """Someone whom the face has been fitted to."""

    fitted: Fitted
    to_rig: Placement  # from the canon's space to the scan's, or for a photo to that of the built-in head
    pairing: Pairing | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def camera(self) -> Camera | None:
        """In the rig's space."""
        camera, to_rig = self.fitted.camera, self.to_rig
        return camera and replace(
            camera, turn=to_rig.turn(camera.turn) / to_rig.scale, position=to_rig(camera.position)
        )


def sitter_of(faces: Faces, given: Rig | np.ndarray, focal: float | None, force: bool) -> Sitter:
    """For a scan, or the landmarks (L, 2) of a photo."""
    if isinstance(given, Rig):
        pairing = pair_heads(faces.canon.rig, Rig(given.vertices, given.triangles))
        if not force:
            pairing.require_good_fit()
        fitted = fit_scan(faces, pairing)
        sitter = Sitter(
            fitted, pairing.target.features.to_head.inverse() @ fitted.placement, pairing, [*pairing.fit.doubts]
        )
    else:
        sitter = Sitter(fit_photo(faces, given, focal), faces.canon.head.features.to_head.inverse())
    if sitter.fitted.miss_mm > POOR_MM:
        sitter.warnings.append(
            f"The fitted face is {sitter.fitted.miss_mm:.1f} mm off on average. The model knows no one like this."
        )
    return sitter


def on_builtin_mesh(faces: Faces, identity: np.ndarray, to_rig: Placement, progress: Progress) -> Rig:
    rig, welded = faces.rig(identity, progress), faces.canon.head.welded
    deltas = to_rig.turn(rig.shape_deltas)[:, welded]
    return replace(faces.canon.rig, vertices=to_rig(rig.vertices)[welded], shape_deltas=deltas)


def on_own_mesh(faces: Faces, sitter: Sitter, scan: Rig, progress: Progress) -> Rig:
    """The scan is the neutral, whatever expression it has."""
    assert sitter.pairing
    twin = on_builtin_mesh(faces, sitter.fitted.identity, sitter.to_rig, progress)
    source, pairing = faces.canon.head, sitter.pairing
    landmarks = {name: sitter.to_rig(source.features.to_head(at)) for name, at in source.features.landmarks.items()}
    head = find_head(twin, landmarks)
    order = source.welded[head.kept]
    fit = replace(pairing.fit, fitted=pairing.fit.fitted[order], weights=pairing.fit.weights[:, order])
    retargeter, deltas = Retargeter(Pairing(head, pairing.target, fit), Direction(), twins=True), []
    sitter.warnings.extend(retargeter.warnings)
    for delta in retargeter.shapes(range(len(twin.shape_names))):
        deltas.append(delta)
        progress("Carrying the shapes over", len(deltas), len(twin.shape_names))
    return Rig(scan.vertices, scan.triangles, twin.shape_names, np.array(deltas))
