"""The self-test of a GPU: the built-in head plays two short shots on it and on the CPU, as a bake would play them."""

import time

import numpy as np

from fleshkeys.anatomy.head import Head, find_head
from fleshkeys.data.builtin import builtin_head
from fleshkeys.demo.speech import speech_take
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.runtime.devices import first_line
from fleshkeys.runtime.threads import core_count
from fleshkeys.sim.controls.paint import per_vertex_settings
from fleshkeys.sim.pipeline import Pipeline
from fleshkeys.sim.player import Player

# Speech takes the linear solves alone. The other adds the nonlinear one, and the swelling.
SHOTS = {"speech": Settings(), "gravity": Settings(gravity=1.0, preserve_volume=1.0)}
FRAMES_PER_CORE = 2  # the CPU plays a frame on each core at once
MIN_FRAMES = 4
VOLUME_TOLERANCE = 1e-3  # relative, between the devices' volume errors. Rounding makes about 1e-6


def self_test(request: Message) -> Message:
    """Reply with the largest difference between the devices, and the GPU's speed over the CPU's on each shot."""
    rig = builtin_head()
    head = find_head(rig, {})
    weights = speech_take().weights_for(rig.shape_names)
    rows = np.linspace(0, len(weights) - 1, max(FRAMES_PER_CORE * core_count(), MIN_FRAMES) + 2)[1:-1]
    poses = rig.pose(weights[rows.astype(int)])
    differences = []
    speeds = {}
    for shot, settings in SHOTS.items():
        try:
            on_gpu, gpu_volume, gpu_seconds = _play(head, settings, poses, "cuda")
        except Exception as error:
            raise FleshKeysError(f"{first_line(error).rstrip('.')}.") from error
        on_cpu, cpu_volume, cpu_seconds = _play(head, settings, poses, "cpu")
        if not abs(gpu_volume - cpu_volume) <= VOLUME_TOLERANCE * cpu_volume:
            raise FleshKeysError("it differs from the CPU in the tissue's volume.")
        differences.append(np.linalg.norm(on_gpu - on_cpu, axis=-1) * head.features.to_head.scale)
        speeds[shot] = cpu_seconds / gpu_seconds
    return Message("done", {"difference_mm": float(np.max(differences)), "speeds": speeds})


def _play(head: Head, settings: Settings, poses: np.ndarray, device: str) -> tuple[np.ndarray, float, float]:
    """Return the corrected poses (F, V, 3), their summed volume error, and the seconds that they took.

    Unlike a `Face`, it never falls back.
    """
    values = per_vertex_settings(settings, {}, len(head.vertices))
    player = Player(head, Pipeline(head, {}, settings, values, device))
    list(player.play(poses))  # compiles every kernel that the shot needs, and factorises
    started = time.perf_counter()
    frames = list(player.play(poses))
    seconds = time.perf_counter() - started
    volume_error = sum(frame.figures.volume_error_before for frame in frames)
    return np.array([frame.vertices for frame in frames]), volume_error, seconds
