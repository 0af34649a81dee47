"""What learned muscles do to a frame from Blender."""

from dataclasses import replace

import numpy as np

from fleshkeys.geometry.transform import Transform
from fleshkeys.ml.actuation.puppet import PuppetSimulator
from fleshkeys.protocol.messages import Message
from fleshkeys.sim.frames import Frame
from fleshkeys.worker.conversions import frame_from_message


def frame_code(puppet: PuppetSimulator, message: Message, weights: np.ndarray, head_motion: Transform) -> np.ndarray:
    """The latent code (Z,) of a frame: its `puppet/code`, or else that of the shapes' `weights`.

    Its `latent` offsets are added, and then it is fitted to the handles (`pins`). A `shape` is fitted alone.
    """
    given = message.group("puppet")
    if "shape" in given:
        return puppet.fit_pose(given["shape"])[0]
    size = puppet.size
    code = _resized(given["code"], size) if "code" in given else puppet.encode(weights)
    code = code + _resized(given.get("latent", np.zeros(0)), size)
    if "pins" in given:
        return puppet.fit_vertices(given["pins"], head_motion.inverse()(given["places"]), code)
    return code


def actuated_frame(puppet: PuppetSimulator, message: Message) -> Frame:
    """The frame with the muscles' motion in place of the shapes'. Other motion, such as a neck's, stays."""
    frame = frame_from_message(message)
    weights, head_motion = puppet.estimate_weights(frame.pose)
    by_muscles = puppet.motion(frame_code(puppet, message, weights, head_motion), frame)
    by_shapes = np.tensordot(weights, puppet.rig.shape_deltas, 1)
    return replace(frame, pose=frame.pose + head_motion.apply_to_vectors(by_muscles - by_shapes))


def _resized(values: np.ndarray, size: int) -> np.ndarray:
    """Cut, or padded with zeros."""
    return np.pad(values, (0, size))[:size]
