"""The classes whose instances a prepared face may hold on disk. A file can restore no others.

A class belongs here if setting its attributes is all that it takes to copy an instance. What is not data, such as a
launch, goes behind `per_thread`. A face that holds anything else still works, but is prepared every time.
"""

from scipy import sparse

_CLASSES_BY_MODULE = {
    "anatomy.attachments": ["BoneAttachments"],
    "anatomy.bone_motion": ["BoneMarkers"],
    "anatomy.features": ["Features"],
    "anatomy.flesh_samples": ["FleshSamples"],
    "anatomy.flexible_riders": ["FlexibleRiders", "_RiderMesh"],
    "anatomy.head": ["Head"],
    "anatomy.lattice": ["Lattice"],
    "anatomy.parts": ["Eyeball"],
    "anatomy.riders": ["Riders"],
    "anatomy.rigid_props": ["RigidProps"],
    "anatomy.rims": ["Openings", "Rims"],
    "anatomy.skull": ["Skull"],
    "collision.mesh": ["CollisionMesh", "Topology"],
    "collision.proximity": ["CollisionSamples", "PairBuffer"],
    "fem.compliance": ["ComplianceKernels", "ComplianceOperator", "GreensFunction", "SurfaceCompliance", "_Blocks"],
    "fem.constraints": ["ContactConstraints"],
    "fem.embedding": ["Embedding"],
    "fem.energies.attachment": ["AttachmentSprings"],
    "fem.energies.buckling": ["BucklingEnergy"],
    "fem.energies.membrane": ["MembraneEnergy"],
    "fem.hexahedra": ["HexElements"],
    "fem.linear_solvers.multifrontal": ["Factor"],
    "fem.linear_solvers.sparse_cholesky": ["SparseCholesky"],
    "fem.linear_solvers.substitution_gpu": ["GpuSubstitution"],
    "fem.newmark": ["DampedOscillator"],
    "geometry.sdf": ["SdfGrid"],
    "geometry.transform": ["Transform"],
    "protocol.settings": ["Settings"],
    "sim.contact.intersection_kinds": ["IntersectionClassifier", "_Vertices"],
    "sim.contact.load_steps": ["LoadStepper"],
    "sim.contact.muscle_yield": ["MuscleYield", "_Blocks", "_Muscles"],
    "sim.contact.obstacles": ["ObstacleContact", "_Flesh"],
    "sim.contact.rims": ["RimContact"],
    "sim.contact.seams": ["SeamContact", "_Seam"],
    "sim.contact.self_intersections": ["SelfIntersections"],
    "sim.contact.solver": ["ContactSolver"],
    "sim.contact.surfaces": ["ContactSurfaces"],
    "sim.contact.swelling": ["ContactSwelling"],
    "sim.controls.forces": ["ExternalForces"],
    "sim.controls.inertia": ["Inertia"],
    "sim.controls.preserve_volume": ["VolumePreservation"],
    "sim.controls.reshape": ["ReshapedHead"],
    "sim.controls.sticky_lips": ["StickyLips"],
    "sim.controls.wrinkles": ["Wrinkles"],
    "sim.parameters": ["ObstacleParameters"],
    "sim.pipeline": ["Pipeline"],
    "sim.tissue.body": ["ElasticBody", "EmbeddedSprings"],
    "sim.tissue.fit": ["LatticeFit"],
    "sim.tissue.model": ["TissueModel"],
    "sim.tissue.normals": ["AreaNormals"],
    "sim.tissue.skin_shell": ["SkinShell"],
    "sim.tissue.skin_springs": ["SkinSprings"],
    "sim.tissue_stage": ["TissueStage"],
    "sim.touch.correction_pass": ["CorrectionPass"],
    "sim.touch.jaw": ["JawShapes"],
    "sim.touch.lip_seal": ["LipSeal"],
    "sim.touch.model": ["TouchModel"],
    "sim.touch.rigid_sdf": ["RigidSdf"],
}
_SPARSE_CLASSES = (sparse.csr_matrix, sparse.csc_matrix, sparse.coo_matrix, sparse.dia_matrix)

STORED_CLASSES = frozenset(
    [f"fleshkeys.{module}.{name}" for module, names in _CLASSES_BY_MODULE.items() for name in names]
    + [f"{matrix.__module__}.{matrix.__name__}" for matrix in _SPARSE_CLASSES]
)
