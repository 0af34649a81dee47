"""Contact forces on a GPU: all contacts at once, by projected gradients with Nesterov's momentum.

See "Using Nesterov's Method to Accelerate Multibody Dynamics with Friction and Contact". Each contact's step comes from
a bound on its row of C G Cᵀ, so that no line search is needed.
"""

from typing import Any, no_type_check

from fleshkeys.contact.contacts import WIDTH
from fleshkeys.contact.ledger import MOST_CONTACTS, Entries
from fleshkeys.contact.relaxation import MET_MM, SOFTNESS, Rows
from fleshkeys.physics.runtime import recorded, repeat, wp
from fleshkeys.physics.spans import gather

ITERATIONS = 300


@wp.struct
class _Work:
    forces: wp.array[float]  # these four are for each contact
    ahead: wp.array[float]  # the force that momentum looks ahead to
    applied: wp.array[float]  # the force that `pushed` and the pose account for
    stiffness: wp.array[float]
    pushed: wp.array[wp.vec3]  # for each vertex: the force that is not yet in the pose
    worst: wp.array[float]
    iteration: wp.array[int]


@wp.func
@no_type_check
def _response(g: Rows, pushed: wp.array[wp.vec3], v: int) -> wp.vec3:
    return gather(g.columns, g.values, pushed, g.starts[v], g.starts[v + 1])


@wp.kernel
@no_type_check
def _crowd(entries: Entries, work: _Work) -> None:
    c = wp.tid()
    for a in range(WIDTH):
        wp.atomic_add(work.pushed, entries.vertices[c][a], wp.abs(entries.weights[c][a] * entries.normals[c]))


@wp.kernel
@no_type_check
def _begin(g: Rows, entries: Entries, known: int, work: _Work) -> None:
    c, crowd = wp.tid(), wp.vec3(0.0)
    for a in range(WIDTH):
        crowd += wp.abs(entries.weights[c][a]) * _response(g, work.pushed, entries.vertices[c][a])
    force = wp.where(c < known, work.forces[c], 0.0)
    work.stiffness[c] = wp.dot(wp.abs(entries.normals[c]), crowd) + SOFTNESS
    work.forces[c] = force
    work.ahead[c] = force
    work.applied[c] = force


@wp.kernel
@no_type_check
def _step(g: Rows, entries: Entries, x: wp.array[wp.vec3], work: _Work) -> None:
    c, offset = wp.tid(), wp.vec3(0.0)
    for a in range(WIDTH):
        v, w = entries.vertices[c][a], entries.weights[c][a]
        if w != 0.0:
            offset += w * (x[v] + _response(g, work.pushed, v))
    ahead, turn = work.ahead[c], float(work.iteration[0])
    depth = entries.floors[c] - wp.dot(entries.normals[c], offset) - SOFTNESS * ahead
    force = wp.clamp(ahead + depth / work.stiffness[c], 0.0, entries.strongest[c])
    wp.atomic_max(work.worst, 0, wp.abs(force - ahead) * work.stiffness[c])
    work.ahead[c] = force + (force - work.forces[c]) * turn / (turn + 3.0)
    work.forces[c] = force


@wp.kernel
@no_type_check
def _spread(entries: Entries, wanted: wp.array[float], work: _Work) -> None:
    c = wp.tid()
    push = (wanted[c] - work.applied[c]) * entries.normals[c]
    work.applied[c] = wanted[c]
    for a in range(WIDTH):
        wp.atomic_add(work.pushed, entries.vertices[c][a], entries.weights[c][a] * push)


@wp.kernel
@no_type_check
def _tick(work: _Work, going: wp.array[int]) -> None:
    work.iteration[0] = work.iteration[0] + 1
    going[0] = wp.where(work.worst[0] > MET_MM and work.iteration[0] < ITERATIONS, 1, 0)
    work.worst[0] = 0.0


@wp.kernel
@no_type_check
def _move(g: Rows, work: _Work, x: wp.array[wp.vec3]) -> None:
    x[wp.tid()] += _response(g, work.pushed, wp.tid())


class ProjectedGradient:
    """As `GaussSeidel`."""

    def __init__(self, g: Any, entries: Any, x: Any, device: str) -> None:
        self._g, self._entries, self._x, self._device = g, entries, x, device
        self._work = work = _Work()
        for name in ("forces", "ahead", "applied", "stiffness"):
            setattr(work, name, wp.empty(MOST_CONTACTS, dtype=float, device=device))
        work.pushed = wp.empty_like(x)
        work.worst, work.iteration, self._going = (wp.zeros(1, dtype=t, device=device) for t in (float, int, int))

    def solve(self, known: int, count: int) -> None:
        g, entries, x, work, device = self._g, self._entries, self._x, self._work, self._device
        work.pushed.zero_()
        wp.launch(_crowd, count, [entries, work], device=device)
        wp.launch(_begin, count, [g, entries, known, work], device=device)
        work.pushed.zero_()
        work.iteration.zero_()
        self._going.fill_(1)
        launches = [*recorded(_step, count, g, entries, x, work), *recorded(_spread, count, entries, work.ahead, work)]
        repeat([*launches, *recorded(_tick, 1, work, self._going)], self._going, device)
        wp.launch(_spread, count, [entries, work.forces, work], device=device)
        wp.launch(_move, len(x), [g, work, x], device=device)
