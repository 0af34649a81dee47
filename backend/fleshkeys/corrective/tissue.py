"""The flesh of one head as a physical body: fit it to a pose, actuate it, and let it settle.

1. Fit: passive tissue follows the posed skin over rigid bones. One linear solve.
2. Actuate: each cell targets its fitted shape at its rest volume, while the skin is held near the sculpt. This is the
   inverse simulation of "SoftDECA: Computationally Efficient Physics-Based Facial Animations".
3. Settle: the shapes that the cells reached become their targets, the hold lets go, and the flesh answers contact
   and loads. With neither, it stays exactly where it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fleshkeys.anatomy.attachments import attach
from fleshkeys.anatomy.head import Head
from fleshkeys.anatomy.lattice import Lattice, Tissue
from fleshkeys.anatomy.skull import Skull, ellipsoid, orbits
from fleshkeys.contact.contacts import Contacts
from fleshkeys.physics.anchors import Anchors
from fleshkeys.physics.barriers import barriers
from fleshkeys.physics.cells import Actuation, Cells
from fleshkeys.physics.embedding import Embedding
from fleshkeys.physics.linear import Factor
from fleshkeys.physics.loads import loads
from fleshkeys.physics.skin_bending import SkinBending
from fleshkeys.physics.skin_stretch import SkinStretch
from fleshkeys.physics.solver import Energy, Term, solve
from fleshkeys.rig.placement import Placement
from fleshkeys.rig.samples import cluster_means, vertex_clusters
from fleshkeys.rig.topology import dots, ramp, vertex_areas

# From "Learning a Generalized Physical Face Model From Data".
YOUNG_KPA, POISSON = 5.0, 0.47
SHEAR_KPA = YOUNG_KPA / (2 * (1 + POISSON))
BULK_KPA = 2 * SHEAR_KPA * POISSON / (1 - 2 * POISSON)
FIRMNESS = {Tissue.SOFT: 1.0, Tissue.MUSCLE: 1.5, Tissue.CARTILAGE: 8.0}
SKIN_KPA_MM, SKIN_RIGIDITY = 2.0, 4.0
THINNEST = 0.12  # the least share of a cell that counts as flesh, so that no node is left loose

# Springs, in kPa for each millimetre.
FIT = 8.0
BONE, BONE_SLIDING = 4.0, 0.08
HOLD, MOUTH_WALL_HOLD, LIGAMENTS = 12.0, 4.0, 0.03
LID_TONE, LIP_TONE = 1.5, 0.5
CONTACT = 5.0
RIM = 3.0

SLIDE = 0.8  # of the skin's motion along a bone, the share that the deepest flesh makes too
TOLERANCE_MM = 0.1
RESTORED = 0.35  # the most volume that a cell wins back; beyond that the sculpt is taken to mean it


@dataclass(frozen=True, eq=False)
class Actuated:
    """A pose as muscle holds it."""

    fitted: np.ndarray  # (N, 3) nodes that follow the linear pose
    nodes: np.ndarray  # (N, 3) in equilibrium
    jaw: Placement


class TissueModel:
    """`stiffness` and `strain_limit` are given for each vertex (V,)."""

    def __init__(
        self, head: Head, skull: Skull, lattice: Lattice, stiffness: np.ndarray, strain_limit: np.ndarray, device: str
    ) -> None:
        self.lattice, self.device, self._rest = lattice, device, head.vertices
        flesh, firm = lattice.flesh, lattice.from_skin(stiffness)
        self.volume = lattice.fill * lattice.size**3
        # Lids unfold rather than stretch, which no cell can resolve.
        lids = ramp(orbits(head, lattice.centres, 26), 0, 6)
        self.cells = Cells(
            lattice.cells,
            lattice.size,
            np.maximum(lattice.fill, THINNEST) * lattice.size**3,
            SHEAR_KPA * firm * np.array([FIRMNESS[tissue] for tissue in Tissue])[lattice.tissue],
            BULK_KPA * firm * np.minimum(lattice.fill / THINNEST, 1),
            lattice.from_skin(strain_limit) ** (1 + lids),
            device,
        )
        self._restored = RESTORED * np.sqrt(lattice.fill)
        self.surface = sparse.diags(lattice.fade) @ lattice.weights(head.vertices, lattice.vertex_cell)
        self._vertex_spring = CONTACT * vertex_areas(head.vertices, head.skin) * stiffness

        self._bone = bone = attach(skull, lattice)
        self._on_bone = Embedding(lattice.weights(bone.points, bone.cell), device)
        self._attached = Anchors(*np.outer((BONE, BONE_SLIDING), bone.area * firm[bone.cell]), device)

        cell = lattice.sample_cell[: len(flesh.area)]
        samples = lattice.weights(flesh.points[: len(cell)], cell)
        outer = flesh.on_skin @ head.outer > 0.5
        keys, patch = np.unique(2 * cell + outer, return_inverse=True)
        means, area = cluster_means(patch, flesh.area)
        self._on_skin = Embedding(means @ samples, device)
        rim = RIM * (1 - means @ (flesh.on_skin @ lattice.fade))
        area *= firm[keys // 2]
        hold = area * (np.where(keys % 2, HOLD * (1 + 4 * lids[keys // 2]), MOUTH_WALL_HOLD) + rim)
        lips = ramp(ellipsoid(lattice.centres, (0, 8, 0), (40, 26, 20)), 0, 8)
        ligaments = area * (LIGAMENTS + rim + (LID_TONE * lids + LIP_TONE * lips)[keys // 2])
        self._held, self._tethered = Anchors(hold, hold, device), Anchors(ligaments, ligaments, device)
        self._skin = _CoarseSkin(head, lattice, stiffness, device)

        self._pull_of_skin = (samples.T @ sparse.diags(FIT * flesh.area) @ flesh.on_skin).tocsr()
        self._pull_of_bone = (self._on_bone.weights.T @ sparse.diags(BONE * bone.area)).tocsr()
        passive = Cells(lattice.cells, lattice.size, np.maximum(lattice.fill, 0.6) * lattice.size**3, SHEAR_KPA, 0, 1)
        fit = samples.T @ sparse.diags(FIT * flesh.area) @ samples + self._pull_of_bone @ self._on_bone.weights
        self._fit = Factor(passive.stiffness() + fit)
        body = self.cells.stiffness() + self._on_bone.stiffness(self._attached.stiffness())
        self._actuating = Factor(body + self._on_skin.stiffness(self._held.stiffness()))
        self.stiffness = body + self._on_skin.stiffness(self._tethered.stiffness())
        self._settling = Factor(self.stiffness)

    def fit(self, pose: np.ndarray, jaw: Placement) -> np.ndarray:
        """Nodes (N, 3) that follow the skin of a pose (V, 3) and the bones."""
        bone, motion = self._bone, pose - self._rest
        with_bone = np.where(bone.on_jaw[:, None], jaw(bone.points) - bone.points, 0.0)
        normals, past = self._bone_normals(jaw), bone.skin_above @ motion - with_bone
        with_bone += SLIDE * (past - normals * dots(past, normals)[:, None])
        return self.lattice.nodes + self._fit.solve(self._pull_of_skin @ motion + self._pull_of_bone @ with_bone)

    def actuate(self, pose: np.ndarray, jaw: Placement) -> Actuated:
        fitted = self.fit(pose, jaw)
        energy = self._energy(fitted, jaw, self.cells.restored(fitted, self._restored), self._held)
        return Actuated(fitted, solve(energy, self._actuating, fitted, TOLERANCE_MM).x, jaw)

    def settle(self, actuated: Actuated, skin: np.ndarray, contacts: Contacts, forces: np.ndarray | None) -> np.ndarray:
        """Nodes (N, 3) under contacts and forces (N, 3). `skin` (V, 3) is the surface that goes with `actuated`."""
        nodes, terms = actuated.nodes, []
        if len(contacts):
            gaps = Embedding(contacts.matrix(len(skin)) @ self.surface, self.device)
            floors = contacts.depths(skin) + dots(contacts.normals, gaps(nodes))
            springs = self._vertex_spring[contacts.vertices[:, 0]]
            terms.append(gaps.of(barriers(contacts.normals, floors, springs, self.device)))
        if forces is not None:
            terms.append(loads(forces, nodes, self.device))
        if not terms:
            return nodes
        energy = self._energy(nodes, actuated.jaw, self.cells.holding(nodes), self._tethered, *terms)
        return solve(energy, self._settling, nodes, TOLERANCE_MM).x

    def _energy(self, nodes: np.ndarray, jaw: Placement, shapes: Actuation, springs: Anchors, *more: Term) -> Energy:
        """Cells that want `shapes`, with bone attachments, skin and its `springs` all at ease at `nodes`."""
        terms = [
            self.cells.toward(shapes),
            self._on_bone.of(self._attached.toward(self._on_bone(nodes), self._bone_normals(jaw))),
            self._on_skin.of(springs.toward(self._on_skin(nodes))),
            self._skin.toward(nodes),
        ]
        return Energy([*terms, *more], len(nodes), self.device)

    def volume_error(self, nodes: np.ndarray) -> float:
        """The mean over all tissue of |volume / rest volume - 1|, cell by cell."""
        f = self.cells.gradients(nodes)
        return float(np.abs(dots(f[:, 0], np.cross(f[:, 1], f[:, 2])) - 1) @ self.volume / max(self.volume.sum(), 1e-9))

    def _bone_normals(self, jaw: Placement) -> np.ndarray:
        return np.where(self._bone.on_jaw[:, None], jaw.turn(self._bone.normals), self._bone.normals)


class _CoarseSkin:
    """The outer skin thinned to one point for each cell, as a membrane and a plate on the lattice.

    Both are soft beside the flesh, so they stay out of the factored matrix, which they would fill in.
    """

    def __init__(self, head: Head, lattice: Lattice, stiffness: np.ndarray, device: str) -> None:
        skin = head.skin[(head.outer & (lattice.vertex_cell >= 0))[head.skin].all(axis=1)]
        clusters = vertex_clusters(skin, lattice.vertex_cell)
        means = cluster_means(clusters, vertex_areas(head.vertices, skin))[0]
        triangles = clusters[skin]
        triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        self._points = Embedding(means @ lattice.weights(head.vertices, lattice.vertex_cell), device)
        rest, firm = means @ head.vertices, means @ stiffness
        self._stretch = SkinStretch(rest, triangles, SKIN_KPA_MM * firm[triangles].mean(axis=1), device)
        self._bending = SkinBending(rest, triangles, SKIN_RIGIDITY * firm, 0.7 * lattice.size, device)

    def toward(self, fitted: np.ndarray) -> Term:
        points = self._points(fitted)
        return self._points.of(self._stretch.toward(self._stretch.stretches(points)), self._bending.toward(points))
