"""Direct linear solvers for symmetric positive definite matrices.

sparse_cholesky    the prefactored global step of projective dynamics, on a CPU or a GPU
multifrontal       its numerical factorisation
substitution_cpu   its solve on a CPU, and `substitution_gpu` on a GPU
nested_dissection  its fill-reducing ordering
dense_cholesky     a dense factor that gains and loses rows, for the active-set solver
"""
