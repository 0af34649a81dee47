"""The training loop of every network: AdamW with a linear warm-up and cosine decay, resumable from checkpoints."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch

from fleshkeys.ml import parameters
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.model_files import with_prefix
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.threads import core_count

LOSS_CURVE_POINTS = 40
CHECKPOINT_SECONDS = 10.0

Loss = Callable[[np.random.Generator], torch.Tensor]
"""A function that draws a minibatch with the generator, and returns the loss on it."""


class NamedParameters(torch.nn.Module):
    """A module that holds arrays by name. Those whose names start with "fixed" are buffers; the rest are trained."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__()
        for name, array in arrays.items():
            tensor = torch.tensor(array if array.dtype.kind == "i" else array.astype(np.float32))
            if name.startswith("fixed"):
                self.register_buffer(name, tensor)
            else:
                self.register_parameter(name, torch.nn.Parameter(tensor))

    def tensors(self) -> dict[str, torch.Tensor]:
        return self.state_dict(keep_vars=True)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: to_numpy(tensor).copy() for name, tensor in self.tensors().items()}


def torch_device(name: str | None) -> torch.device:
    """Return the GPU if `choose_device` has chosen it and torch can use it, and otherwise the CPU."""
    return torch.device("cuda" if name == "cuda" and torch.cuda.is_available() else "cpu")


@contextmanager
def deterministic_torch() -> Iterator[None]:
    """Seed torch and limit it to our share of the cores. The caller's own random state and threads are restored."""
    threads = torch.get_num_threads()
    torch.set_num_threads(core_count())
    try:
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            yield
    finally:
        torch.set_num_threads(threads)


def train_module(
    module: torch.nn.Module,
    loss: Loss,
    steps: int,
    learning_rate: float,
    stage: str,
    store: CheckpointStore,
    weight_decay: float = parameters.WEIGHT_DECAY,
    max_gradient: float | None = None,
) -> list[float]:
    """Train for `steps`, and return the loss curve.

    `stage` names the checkpoint and the progress bar. With the step's number it also seeds each minibatch, so a resumed
    run ends exactly as an unbroken one.
    """
    optimiser = torch.optim.AdamW(
        module.parameters(), learning_rate, betas=parameters.ADAM_BETAS, weight_decay=weight_decay, fused=True
    )
    steps_done, curve = _restore_checkpoint(module, optimiser, store.load(stage))
    steps_per_point = math.ceil(steps / LOSS_CURVE_POINTS)
    saved_at = time.monotonic()
    for start in range(steps_done, steps, steps_per_point):
        end = min(start + steps_per_point, steps)
        losses = []
        for step in range(start, end):
            optimiser.param_groups[0]["lr"] = learning_rate * _learning_rate_schedule((step + 0.5) / steps)
            optimiser.zero_grad()
            value = loss(np.random.default_rng([step, *stage.encode()]))
            value.backward()
            if max_gradient:
                torch.nn.utils.clip_grad_norm_(module.parameters(), max_gradient)
            optimiser.step()
            losses.append(value.detach())
        curve.append(float(torch.stack(losses).mean()))
        if not math.isfinite(curve[-1]):
            raise FleshKeysError("The training diverged. Check the takes for weights far outside 0 to 1.")
        if end == steps or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            store.save(stage, _checkpoint(module, optimiser, end, curve))
            saved_at = time.monotonic()
        store.progress(stage, end, steps, curve)
    return curve


def validation_mask(count: int) -> np.ndarray:
    """Return which of `count` consecutive examples are held out of the training."""
    block = np.arange(count) // parameters.VALIDATION_BLOCK
    return block % parameters.VALIDATION_PERIOD == 1


def smooth_norms(vectors: torch.Tensor) -> torch.Tensor:
    """Return Euclidean norms over the last axis, smoothed so that they are differentiable at zero (Charbonnier)."""
    return (vectors.square().sum(dim=-1) + 1e-4).sqrt()


def to_tensor(array: np.ndarray) -> torch.Tensor:
    return torch.as_tensor(np.asarray(array, np.float32))


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _learning_rate_schedule(fraction_done: float) -> float:
    warm_up = fraction_done / parameters.WARM_UP_FRACTION
    cosine_decay = 0.5 + 0.5 * math.cos(math.pi * fraction_done)
    return min(warm_up, cosine_decay)


def _checkpoint(module: torch.nn.Module, optimiser: torch.optim.Optimizer, done: int, curve: list[float]) -> Message:
    arrays = with_prefix("module", {name: to_numpy(value) for name, value in module.state_dict().items()})
    for index, moments in optimiser.state_dict()["state"].items():
        arrays |= with_prefix(f"moments/{index}", {name: to_numpy(value) for name, value in moments.items()})
    return Message("checkpoint", {"done": done, "curve": curve}, arrays)


def _restore_checkpoint(
    module: torch.nn.Module, optimiser: torch.optim.Optimizer, checkpoint: Message | None
) -> tuple[int, list[float]]:
    """Load the checkpoint, if there is one. Return the number of steps done, and the loss curve so far."""
    if not checkpoint:
        return 0, []

    def tensors(prefix: str) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(array) for name, array in checkpoint.group(prefix).items()}

    module.load_state_dict(tensors("module"))
    state = optimiser.state_dict()
    moments = {index: tensors(f"moments/{index}") for index in state["param_groups"][0]["params"]}
    state["state"] = {index: saved for index, saved in moments.items() if saved}
    optimiser.load_state_dict(state)
    return checkpoint.fields["done"], checkpoint.fields["curve"]
