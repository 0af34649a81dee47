"""Write the built-in head, and two takes of the demo's speech at a recording's rate."""

import numpy as np

from fleshkeys import Take, save_rig
from fleshkeys.data.builtin import builtin_head
from fleshkeys.demo.speech import speech_take
from fleshkeys.io.take_csv import write_csv_take

FPS = 60
SHORT_ROWS = 300
CLIP_ROWS = 60  # the first of them, with closed lips and a blink


def measure(rig, short, clip):
    """The speech runs forward and then backward, at another speed, so that no pose comes twice."""
    speech = speech_take()
    times = np.arange(SHORT_ROWS) / FPS
    spoken = np.interp(times, [0, speech.times[-1], times[-1]], [0, speech.times[-1], speech.times[1]])
    weights = np.column_stack([np.interp(spoken, speech.times, column) for column in speech.weights.T])
    save_rig(rig, builtin_head())
    write_csv_take(short, Take(speech.names, weights, times))
    write_csv_take(clip, Take(speech.names, weights[:CLIP_ROWS], times[:CLIP_ROWS]))
    return {}
