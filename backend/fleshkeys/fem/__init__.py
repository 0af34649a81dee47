"""The finite element method (FEM) for soft tissue. Lengths are mm, stresses kPa, forces mN and energies mN·mm.

There are two solvers here.

The volumetric solver minimises an elastic energy over a hexahedral lattice. Gravity, touch and muscles use it.

    solver               projective dynamics in its quasi-Newton form: `minimise_energy`, and what an energy term is
    lbfgs                L-BFGS and its line search
    hexahedra            the hexahedral element and its actuation; `hexahedra_simd` is its fast path on a CPU
    energies/            one file for each energy; penalty contact and friction are in `fleshkeys.collision`
    embedding            surface points interpolated from the lattice's nodes
    polar_decomposition  the rotation of a deformation gradient
    linear_solvers/      sparse Cholesky for the global step; dense Cholesky for the active set
    adjoint, hessian     the differentiable solve: gradients of an equilibrium by the adjoint method
    newmark              inertia, by Newmark time integration

The contact solver has no elements. It finds contact forces on a linear model of the surface, for `sim.contact`.

    compliance           the Green's function from forces on the surface to its displacement
    constraints          linearised non-penetration constraints
    constraint_buffer    the same with a compliance and a force, in a buffer for kernels
    active_set           the quadratic program (QP) for the contact forces, solved by `islands`

`parameters` holds the tuned constants, and `vector_ops` and `simd` the vectorised loops that kernels call. The
tissue's moduli are the caller's: see `sim.tissue`.
"""
