"""Blocks of tissue for the solver's tests."""

import numpy as np
import pytest
from scipy import sparse

from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.cells import CORNERS, Cells
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.linear import Factor
from fleshkeys.physics.runtime import REHEARSAL, wp
from fleshkeys.physics.solver import Energy, solve

DEVICES = {"cpu": "cpu", "rehearsal": REHEARSAL} | ({"cuda": "cuda"} if wp.is_cuda_available() else {})
every_device = pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)


class Block:
    def __init__(self, shape, size=1.0, shear=1.0, bulk=0.0, limit=0.0, device="cpu"):
        counts = np.array(shape) + 1
        self.nodes = np.indices(counts).reshape(3, -1).T * float(size)
        places = np.indices(shape).reshape(3, -1).T[:, None] + CORNERS
        cells = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), counts)
        self.cells = Cells(cells, size, np.full(len(cells), float(size) ** 3), shear, bulk, limit, device)
        self.mass = np.bincount(cells.ravel()) * size**3 / 8
        self.device, self.terms = device, []
        self.matrix = self.cells.stiffness() + 1e-4 * sparse.diags(self.mass) / size**2

    def hold(self, mask, places, normal=None, stiffness=1e3):
        """Hold the nodes at places; with a normal, on the plane through them."""
        points = Embedding(sparse.identity(len(mask), format="csr")[mask], self.device)
        across = stiffness * self.mass[mask] / self.mass[mask].mean()
        anchors = Anchors(across, across * (normal is None), self.device)
        normals = None if normal is None else np.tile(normal, (mask.sum(), 1))
        self.terms.append(points.of(anchors.toward(places[mask], normals)))
        self.matrix = self.matrix + points.stiffness(anchors.stiffness())

    def energy(self, stretch=None):
        shapes = self.cells.stretched(np.eye(3) if stretch is None else stretch)
        return Energy([self.cells.toward(shapes), *self.terms], len(self.nodes), self.device)

    def solve(self, start=None, stretch=None, tolerance=1e-5, most=1000):
        start = self.nodes if start is None else start
        return solve(self.energy(stretch), Factor(self.matrix, self.device), start, tolerance, most)

    def stretches(self, x):
        return np.linalg.svd(self.cells.gradients(x), compute_uv=False)
