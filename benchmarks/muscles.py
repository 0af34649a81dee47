"""Learned muscles on ICT: trained on range of motion, and judged on short."""

import resource
import time

import numpy as np

from benchmarks.outside import DATA, row, run_parts, table
from fleshkeys import Puppet, Settings, learn, load_rig, load_take
from fleshkeys.anatomy.head import find_head
from fleshkeys.geometry.mesh import row_norms
from fleshkeys.ml import model_files
from fleshkeys.ml.actuation import parameters
from fleshkeys.ml.actuation.puppet import PuppetSimulator
from fleshkeys.ml.pca import farthest_point_indices
from fleshkeys.parallel.face_setup import FaceSetup

ICT, SKIN, RANGE = load_rig(DATA / "rigs/ict.npz"), 14062, DATA / "takes/range_of_motion.csv"
MOVING = np.flatnonzero(row_norms(ICT.shape_deltas[:, :SKIN]).max(axis=0) > 5e-4)
SHORT = load_take(DATA / "takes/short.csv").weights_for(ICT.shape_names)[::8]


def error(puppet, code_of=None):
    """Millimetres over the moving skin, from the simulator alone."""
    codes = map(code_of or puppet.code, SHORT)
    poses = (puppet.pose(code, contact=False) for code in codes)
    return float(
        np.mean([1000 * row_norms(pose - ICT.pose(w))[MOVING].mean() for pose, w in zip(poses, SHORT, strict=True)])
    )


def model(folder, decoder):
    if not (path := folder / f"{decoder}.safetensors").exists():
        learn(ICT, [RANGE], path, decoder=decoder)
    return path


def cost(folder, decoders):
    """A rig's shapes are linear, so the ablations are in `simulated_face`."""
    table("Decoder", "Error", "Seconds", "Peak GB", "File, MB")
    for decoder in decoders:
        started = time.perf_counter()
        learn(ICT, [RANGE], path := folder / f"{decoder}.safetensors", decoder=decoder)
        spent = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        row(decoder, error(Puppet(ICT, path)), *spent, path.stat().st_size / 1e6)


def uses(folder, decoders):
    """The field was trained on cells of 6.1 to 8.5 mm, and on none of these."""
    sizes, head = (5.0, 6.8, 7.7, 10.0), find_head(ICT, {})
    outer = MOVING[head.outer[head.welded_indices[MOVING]]]
    marked = outer[
        farthest_point_indices(ICT.vertices[outer], 35, row_norms(ICT.shape_deltas[:, outer]).max(axis=0) ** 0.5)
    ]
    table("Decoder", "7 mm cells", *(f"{size:g} mm" for size in sizes), "35 markers", "The whole shape", "A pose, ms")
    for decoder in decoders:
        puppet = Puppet(ICT, path := model(folder, decoder))
        started, own = time.perf_counter(), error(puppet)
        each = 1000 * (time.perf_counter() - started) / len(SHORT)
        others = [error(Puppet(ICT, path, Settings(cell_size=size))) for size in sizes]
        fits = [error(puppet, lambda w, v=v, p=puppet: p.fit(ICT.pose(w)[v], v)) for v in (marked, MOVING)]
        row(decoder, own, *others, *fits, each)


def backward(folder, decoders):
    """Milliseconds on one core, as the training solves, and to a hundredth of that."""
    strings = PuppetSimulator(FaceSetup(ICT), model_files.load(model(folder, "siren")))
    acting = strings.actuation_model.instance
    build, subject = acting.active_lattice, acting.active_lattice.soft_body
    acting.simulate_skin(strings.encode(SHORT[0]))  # which loads the kernels
    table("Tolerance, mm", "Accuracy", "Forward", "Backward", "Ratio")
    for share in 1, 0.01:
        tolerance, accuracy, spent = (
            share * parameters.TRAINING_TOLERANCE_MM,
            share * parameters.ADJOINT_ACCURACY,
            np.zeros(2),
        )
        for weights in SHORT[::2]:
            actuation, shifts, _ = acting.decode(strings.encode(weights))
            started, moved = time.perf_counter(), build.body.solve_equilibrium(actuation, shifts, tolerance)
            spent[0] += time.perf_counter() - started
            slope = build.skin_embedding.T @ (build.skin_embedding @ moved - np.tensordot(weights, subject.deltas, 1))
            started, _ = time.perf_counter(), build.body.adjoint_gradients(actuation, moved, slope, accuracy)
            spent[1] += time.perf_counter() - started
        row(tolerance, accuracy, *(1000 * spent / len(SHORT[::2])).tolist(), float(spent[1] / spent[0]))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cost, uses, backward)}
    run_parts("muscles", __doc__, PARTS, "--decoder", ("siren", "sparse"))
