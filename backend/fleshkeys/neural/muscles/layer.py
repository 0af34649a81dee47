"""The quasistatic solver as a layer of a network. The poses of a batch are solved side by side, one on each core."""

from typing import Any

import numpy as np
import torch

from fleshkeys.corrective.parallel import in_order
from fleshkeys.neural.loop import as_array
from fleshkeys.physics.adjoint import ActiveBody
from fleshkeys.physics.runtime import in_parallel
from fleshkeys.rig.cores import core_count


def equilibrium(
    body: ActiveBody, actuation: torch.Tensor, shifts: torch.Tensor, tolerance: float, accuracy: float
) -> torch.Tensor:
    """The nodes' motion (B, N, 3) for actuations (B, C, 3, 7) and shifts (B, P, 3), differentiable in both."""
    return _Equilibrium.apply(actuation, shifts, body, tolerance, accuracy)


class _Equilibrium(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, actuation: torch.Tensor, shifts: torch.Tensor, body: ActiveBody, tolerance: float, accuracy: float
    ) -> torch.Tensor:
        poses = zip(as_array(actuation), as_array(shifts), strict=True)
        moved = np.array([*in_order(lambda pose: body.settle(*pose, tolerance), poses, _threads(body), warm=True)])
        context.kept = body, as_array(actuation), moved, accuracy
        return actuation.new_tensor(moved)

    @staticmethod
    def backward(context: Any, slopes: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        body, actuation, moved, accuracy = context.kept
        poses = zip(actuation, moved, as_array(slopes), strict=True)
        found = in_order(lambda pose: body.derivatives(*pose, accuracy), poses, _threads(body), warm=True)
        return *(slopes.new_tensor(np.array(part)) for part in zip(*found, strict=True)), None, None, None


def _threads(body: ActiveBody) -> int:
    return 0 if in_parallel(body.cells.device) else core_count()
