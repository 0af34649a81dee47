"""The problem under Newton's VBD solver, on Warp's CPU device."""

import math
import time

import newton
import numpy as np
import warp as wp

from benchmarks.speed.jobs.equilibrium import NEAR_MM, Problem
from benchmarks.speed.jobs.tetrahedra import equilibrium, split

wp.config.enable_backward = False

# With one sweep to a step so long that mass counts for nothing, the velocity only extrapolates the last move. Scaled
# between steps, it is the momentum of an accelerated descent, which needs far fewer sweeps than one long step does.
STEP_SECONDS = 1.0
MOMENTA = (0.93, 0.945, 0.96)


def measure(problem, seconds):
    """Each momentum has at most `seconds`, and no more than the best before it took."""
    saved = {name: value[()] for name, value in np.load(problem).items()}
    ours, problem = saved.pop("ours"), Problem(**saved)
    start = time.perf_counter()
    tetrahedra, colours = split(problem)
    model = _model(problem, tetrahedra, colours)
    setup = time.perf_counter() - start
    goal, tries = equilibrium(problem, tetrahedra), []
    for momentum in MOMENTA:
        tries.append(_relax(model, problem, goal, momentum, seconds))
        seconds = min(seconds, tries[-1]["seconds"])
    best = min(tries, key=lambda found: (0, found["seconds"]) if found["arrived"] else (1, found["distance"]))
    note = (
        f"{len(tetrahedra):,} tetrahedra; momentum {best['momentum']:g}. "
        f"The flesh moves {problem.distance(goal, problem.nodes):.2g} mm, "
        f"and the two equilibria are {problem.distance(goal, ours):.2g} mm apart."
    )
    return best | {"setup": setup, "note": note, "version": newton.__version__}


def _model(problem, tetrahedra, colours):
    builder = newton.ModelBuilder(gravity=(0.0, 0.0, 0.0))
    mass = np.where(problem.fixed, 0.0, problem.mass)
    builder.add_particles(problem.nodes.tolist(), np.zeros_like(problem.nodes).tolist(), mass.tolist())
    moduli = np.repeat(np.c_[problem.shear, problem.bulk], 5, axis=0)
    for corners, (shear, bulk) in zip(tetrahedra.tolist(), moduli.tolist(), strict=True):
        builder.add_tetrahedron(*corners, k_mu=shear, k_lambda=bulk)
    builder.set_coloring([np.flatnonzero(colours == colour) for colour in np.unique(colours)])
    return builder.finalize(device="cpu")


def _relax(model, problem, goal, momentum, most_seconds):
    """Step until the nodes first come near the goal. Only the steps are timed."""
    solver = newton.solvers.SolverVBD(model, iterations=1)
    control = model.control()
    solver.step(model.state(), model.state(), control, None, STEP_SECONDS)  # loads the kernels
    state, following, seconds, sweeps, distance = model.state(), model.state(), 0.0, 0, math.inf
    state.particle_q.assign(problem.start.astype(np.float32))
    while distance >= NEAR_MM and seconds < most_seconds:
        start = time.perf_counter()
        solver.step(state, following, control, None, STEP_SECONDS)
        seconds += time.perf_counter() - start
        state, following, sweeps = following, state, sweeps + 1
        state.particle_qd.numpy()[:] *= momentum
        distance = problem.distance(state.particle_q.numpy(), goal)
    return {
        "arrived": distance < NEAR_MM,
        "seconds": seconds,
        "iterations": sweeps,
        "distance": distance if math.isfinite(distance) else math.inf,
        "momentum": momentum,
    }
