"""The problem under Newton's VBD solver, on Warp's CPU device."""

import math
import time
from typing import NamedTuple

import newton
import numpy as np
import warp as wp

from benchmarks.speed.jobs.equilibrium import GRAVITY, NEAR_MM, Problem
from benchmarks.speed.jobs.tetrahedra import equilibrium, split

wp.config.enable_backward = False


class Setting(NamedTuple):
    step: float  # s
    sweeps: int  # in a step
    drag: float  # the rate at which velocity is taken away, 1/s


SETTINGS = (Setting(0.002, 1, 40.0),)


def measure(problem, seconds):
    """Each setting has at most `seconds`, and no more than the best before it took."""
    problem = Problem(**{name: value[()] for name, value in np.load(problem).items()})
    start = time.perf_counter()
    tetrahedra, colours = split(problem)
    model = _model(problem, tetrahedra, colours)
    setup = time.perf_counter() - start
    goal, tries = equilibrium(problem, tetrahedra), []
    for setting in SETTINGS:
        tries.append(_relax(model, problem, goal, setting, seconds))
        seconds = min(seconds, tries[-1]["seconds"])
    best = min(tries, key=lambda found: (0, found["seconds"]) if found["arrived"] else (1, found["distance"]))
    best["note"] = (
        f"{len(tetrahedra):,} tetrahedra. Sags {problem.distance(goal, problem.nodes):.2g} mm. {best['note']}"
    )
    return best | {"setup": setup, "version": newton.__version__}


def _model(problem, tetrahedra, colours):
    builder = newton.ModelBuilder(gravity=tuple(GRAVITY))
    mass = np.where(problem.fixed, 0.0, problem.mass)
    builder.add_particles(problem.nodes.tolist(), np.zeros_like(problem.nodes).tolist(), mass.tolist())
    moduli = np.repeat(np.c_[problem.shear, problem.bulk], 5, axis=0)
    for corners, (shear, bulk) in zip(tetrahedra.tolist(), moduli.tolist(), strict=True):
        builder.add_tetrahedron(*corners, k_mu=shear, k_lambda=bulk)
    builder.set_coloring([np.flatnonzero(colours == colour) for colour in np.unique(colours)])
    return builder.finalize(device="cpu")


def _relax(model, problem, goal, setting, most_seconds):
    """Step from rest until the nodes first come near the goal. Only the steps are timed."""
    solver = newton.solvers.SolverVBD(model, iterations=setting.sweeps)
    control = model.control()
    solver.step(model.state(), model.state(), control, None, setting.step)  # loads the kernels
    state, following, seconds, sweeps, distance = model.state(), model.state(), 0.0, 0, math.inf
    while distance >= NEAR_MM and seconds < most_seconds:
        start = time.perf_counter()
        solver.step(state, following, control, None, setting.step)
        seconds += time.perf_counter() - start
        state, following, sweeps = following, state, sweeps + setting.sweeps
        state.particle_qd.numpy()[:] *= math.exp(-setting.drag * setting.step)
        distance = problem.distance(state.particle_q.numpy(), goal)
    return {
        "arrived": distance < NEAR_MM,
        "seconds": seconds,
        "iterations": sweeps,
        "distance": distance if math.isfinite(distance) else math.inf,
        "note": f"Steps of {1000 * setting.step:g} ms, sweeps in each: {setting.sweeps}, drag {setting.drag:g}/s.",
    }
