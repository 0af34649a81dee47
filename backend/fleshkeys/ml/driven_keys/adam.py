"""The Adam optimiser [Kingma2015], in numpy, so that keys are fitted without PyTorch."""

import numpy as np

from fleshkeys.ml.driven_keys import parameters


class Adam:
    """The coefficients along the last axis share one second moment, so their gradient keeps its direction."""

    def __init__(self) -> None:
        self._steps = 0
        self._first_moment = np.zeros(1)
        self._second_moment = np.zeros(1)

    def moments(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take in a gradient (..., D). Return its running mean (..., D) and its running RMS (..., 1)."""
        self._steps += 1
        mean_square = np.square(gradient).mean(axis=-1, keepdims=True)
        self._first_moment = self._first_moment + parameters.FIRST_MOMENT_RATE * (gradient - self._first_moment)
        self._second_moment = self._second_moment + parameters.SECOND_MOMENT_RATE * (mean_square - self._second_moment)
        first_bias_correction = 1 - (1 - parameters.FIRST_MOMENT_RATE) ** self._steps
        second_bias_correction = 1 - (1 - parameters.SECOND_MOMENT_RATE) ** self._steps
        return self._first_moment / first_bias_correction, np.sqrt(self._second_moment / second_bias_correction)


def learning_rate_decay(step_count: int) -> np.ndarray:
    """Return a factor (steps,) on the learning rate, which falls linearly over the last half."""
    return np.minimum(1.0, 2 * (1 - np.arange(1, step_count + 1) / (step_count + 1)))
