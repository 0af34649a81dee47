"""A take, a mesh sequence or markers, read and made ready for learned muscles to play."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fleshkeys.data.landmark_take import LandmarkTake
from fleshkeys.data.rig import Rig
from fleshkeys.data.shape_names import match_names
from fleshkeys.data.take import Take
from fleshkeys.geometry.transform import Transform
from fleshkeys.io import is_landmark_archive
from fleshkeys.jobs.common import inputs
from fleshkeys.jobs.common.shot import Shot, between_eyes
from fleshkeys.ml.actuation.puppet import PuppetSimulator, code_size, rig_with_trained_shapes
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.frames import Corrected, Frame


@dataclass(frozen=True, eq=False)
class PuppetShot:
    """F frames. Each has the shot's weights and `latent` offsets, or is fitted to `poses` or `markers`."""

    shot: Shot
    setup: FaceSetup
    model: Message
    latent: np.ndarray  # (F, Z)
    poses: np.ndarray | None  # (F, V, 3)
    markers: LandmarkTake | None

    @staticmethod
    def read(
        setup: FaceSetup,
        model: Message,
        take: Any,
        colliders: Sequence[inputs.GivenCollider],
        fps: float | None,
        head_motion: bool,
    ) -> "PuppetShot":
        """The arguments are the options of `play`. The landmarks and the skull are the model's own."""
        rig = rig_with_trained_shapes(setup.rig, model)
        setup = FaceSetup(rig, setup.settings, setup.paint, device=setup.device)
        poses = markers = None
        if isinstance(take, LandmarkTake) or (inputs.is_path(take) and is_landmark_archive(take)):
            markers = _checked_markers(inputs.read_landmarks(take), rig, fps)
            take = Take(rig.shape_names, np.zeros((len(markers), len(rig.shape_names))), markers.times)
            fps = None  # the markers are resampled already
        elif inputs.is_mesh_sequence(take):
            poses = inputs.read_mesh_sequence(take, rig)
            take = Take(rig.shape_names, np.zeros((len(poses), len(rig.shape_names))))
        latent_size = code_size(model)
        latent = np.zeros((1, latent_size))
        if take is not None:
            take, latent = _split_latent_columns(inputs.read_take(take), rig, latent_size, fps)
            if not (model.fields["named"] or latent.any() or markers or poses is not None):
                raise FleshKeysError(
                    "These muscles were learned with no shapes, so no weights drive them. Give a mesh sequence, "
                    "markers, or columns called latent1, latent2 and so on."
                )
        shot = Shot.read(setup, take, colliders, fps, head_motion)
        return PuppetShot(shot, setup, model, np.broadcast_to(latent, (len(shot), latent_size)), poses, markers)

    def play(self) -> Iterator[Corrected]:
        puppet = PuppetSimulator(self.setup, self.model)
        flesh = puppet.flesh
        frames = self.shot.frames(between_eyes(flesh.landmarks), flesh.axes, flesh.millimetre)
        return flesh.play(self._actuate(puppet, index, frame) for index, frame in enumerate(frames))

    def _actuate(self, puppet: PuppetSimulator, index: int, frame: Frame) -> Frame:
        """The frame with the pose that the muscles give it."""
        code = puppet.encode(self.shot.weights[index]) + self.latent[index]
        head_motion = Transform()
        if self.poses is not None:
            code, head_motion = puppet.fit_pose(self.poses[index])
        elif self.markers and self.markers.vertices is not None:
            used = self.markers.vertices >= 0
            code = puppet.fit_vertices(self.markers.vertices[used], self.markers.points[index, used], code)
        return replace(frame, pose=head_motion(self.shot.rig.vertices + puppet.motion(code, frame)))


def _checked_markers(take: LandmarkTake, rig: Rig, fps: float | None) -> LandmarkTake:
    if take.vertices is None or take.points.shape[2] != 3 or take.vertices.max() >= len(rig.vertices):
        raise FleshKeysError(
            "Muscles fit markers in 3D, in the rig's space, with a vertex for each. For other landmarks use track."
        )
    return take if fps is None else take.resampled(fps)


def _split_latent_columns(take: Take, rig: Rig, size: int, fps: float | None) -> tuple[Take, np.ndarray]:
    """The take without its columns latent1, latent2 and so on, and those (F, Z) at the frame rate."""
    columns = match_names(take.names, [f"latent{number + 1}" for number in range(size)]).channels
    rows = (take if fps is None else take.resampled(fps)).weights
    latent = np.stack([np.zeros(len(rows)) if column is None else rows[:, column] for column in columns], axis=1)
    kept = [column for column in range(len(take.names)) if column not in columns]
    if not kept:
        return replace(take, names=rig.shape_names, weights=np.zeros((len(take), len(rig.shape_names)))), latent
    return replace(take, names=tuple(take.names[column] for column in kept), weights=take.weights[:, kept]), latent
