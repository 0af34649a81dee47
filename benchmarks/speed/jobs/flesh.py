"""Pose the problem on a rig's lattice, save it for the peer, and solve it with our solver."""

import time

import numpy as np

from benchmarks.speed.jobs.equilibrium import NEAR_MM, Problem
from fleshkeys import Face, load_rig
from fleshkeys.anatomy.lattice import Tissue
from fleshkeys.corrective.posed import locate
from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.cells import Cells
from fleshkeys.physics.linear import Factor
from fleshkeys.physics.solver import Energy, solve
from fleshkeys.rig.topology import components
from fleshkeys.tissue.model import BULK_KPA, DENSITY, FIRMNESS, SHEAR_KPA, THINNEST

JAW_OPEN = 0.25
PIN = 1e5  # mN/mm: our solver fixes a node by a spring, which the flesh stretches by a few micrometres at most
CONVERGED_MM, MOST = 1e-5, 400


def measure(rig, out):
    problem = _problem(load_rig(rig))

    start, rest = time.perf_counter(), problem.nodes
    volume = np.full(len(problem.cells), problem.size**3)
    cells = Cells(problem.cells, problem.size, volume, problem.shear, problem.bulk, 0.0)
    pins = Anchors(PIN * problem.fixed, PIN * problem.fixed)
    energy = Energy([cells.toward(cells.stretched(np.eye(3))), pins.toward(problem.start)], len(rest))
    factor = Factor(cells.stiffness() + pins.stiffness(), planes=np.rint(rest / problem.size).astype(int))
    setup = time.perf_counter() - start

    converged = solve(energy, factor, problem.start, CONVERGED_MM, MOST)
    goal = np.array(converged.x)
    np.savez(out, ours=goal, **vars(problem))
    # The solver cannot be watched, so it runs afresh with a tenth more iterations each time, until they are enough.
    for most in np.unique(np.geomspace(1, MOST // 2, 50).astype(int)).tolist():
        start = time.perf_counter()
        solution = solve(energy, factor, problem.start, CONVERGED_MM, most)
        seconds = time.perf_counter() - start
        if (distance := problem.distance(solution.x, goal)) < NEAR_MM:
            break
    return {
        "arrived": distance < NEAR_MM,
        "seconds": seconds,
        "iterations": solution.iterations,
        "distance": distance,
        "setup": setup,
        "note": f"{len(problem.cells):,} cubes; {len(rest):,} nodes, {problem.fixed.sum():,} fixed. "
        f"The residual of its equilibrium is {converged.residual:.1g} mm.",
    }


def _problem(rig):
    """The nodes at a bone are fixed. Pieces of flesh that reach no bone have no place to rest, and are left out."""
    face = Face(rig)
    lattice, skull = face._pipeline.tissue.lattice, face._pipeline.skull
    jaw = locate(face._pipeline.head, rig.pose(JAW_OPEN * (np.array(rig.shape_names) == "jawOpen"))).jaw
    cranium, mandible = (skull.grid.sample(bone, lattice.nodes) for bone in (skull.cranium, skull.mandible))
    fixed = np.maximum(cranium, mandible) > -lattice.size / 2
    start = np.where((fixed & (mandible > cranium))[:, None], jaw(lattice.nodes), lattice.nodes)
    piece = components(np.c_[np.repeat(lattice.cells[:, 0], 8), lattice.cells.ravel()], len(fixed))
    held = (np.bincount(piece, fixed) >= 4)[piece]
    kept = held[lattice.cells[:, 0]]
    cells, fill = (np.cumsum(held) - 1)[lattice.cells[kept]], lattice.fill[kept]
    share, firmness = (
        np.maximum(fill, THINNEST),
        np.array([FIRMNESS[tissue] for tissue in Tissue])[lattice.tissue[kept]],
    )
    mass = np.bincount(cells.ravel(), np.repeat(DENSITY * share * lattice.size**3 / 8, 8))
    shear, bulk = SHEAR_KPA * firmness * share, BULK_KPA * share
    return Problem(lattice.size, lattice.nodes[held], start[held], cells, shear, bulk, mass, fixed[held])
