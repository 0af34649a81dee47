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
    body: ActiveBody, stretch: torch.Tensor, places: torch.Tensor, start: np.ndarray, tolerance: float, accuracy: float
) -> torch.Tensor:
    """Nodes (B, N, 3) for stretches (B, C, 3, 3) and places (B, P, 3), differentiable in both. See `ActiveBody`."""
    return _Equilibrium.apply(stretch, places, body, start, tolerance, accuracy)


class _Equilibrium(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        stretch: torch.Tensor,
        places: torch.Tensor,
        body: ActiveBody,
        start: np.ndarray,
        tolerance: float,
        accuracy: float,
    ) -> torch.Tensor:
        poses = zip(as_array(stretch), as_array(places), start, strict=True)
        nodes = np.array([*in_order(lambda pose: body.settle(*pose, tolerance).x, poses, _threads(body))])
        context.kept = body, as_array(stretch).copy(), nodes, accuracy
        return stretch.new_tensor(nodes)

    @staticmethod
    def backward(context: Any, slopes: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        body, stretch, nodes, accuracy = context.kept
        poses = zip(stretch, nodes, as_array(slopes), strict=True)
        found = in_order(lambda pose: body.derivatives(*pose, accuracy), poses, _threads(body))
        return *(slopes.new_tensor(np.array(part)) for part in zip(*found, strict=True)), None, None, None, None


def _threads(body: ActiveBody) -> int:
    return 0 if in_parallel(body.cells.device) else core_count()
