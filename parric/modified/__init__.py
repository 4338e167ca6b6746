"""Modified eigenvalue problems, after G. H. Golub, "Some modified matrix eigenvalue problems", SIAM Review 15 (1973).

Importing this package does not start MPI; only calling `constrained_eigsh` or `quadratic_form_bounds` does.
"""

from parric.api.arguments import taking_paths
from parric.modified import bounds, sparse
from parric.modified.checks import NoSolutionError
from parric.modified.constrained import constrained_eigh, constrained_svd
from parric.modified.inverse import constraint_for_values, constraint_rotation
from parric.modified.quadratic import norm_constrained_lstsq, residual_constrained_lstsq
from parric.modified.quadrature import gauss, gauss_lobatto, gauss_radau
from parric.modified.rank_one import rank_one_eigh
from parric.modified.semidefinite import pencil_eigh
from parric.modified.subspaces import intersection, principal_angles, principal_vectors
from parric.modified.total import total_least_squares

constrained_eigsh = taking_paths(sparse.constrained_eigsh)
quadratic_form_bounds = taking_paths(bounds.quadratic_form_bounds)

__all__ = [
    "NoSolutionError",
    "constrained_eigh",
    "constrained_eigsh",
    "constrained_svd",
    "constraint_for_values",
    "constraint_rotation",
    "gauss",
    "gauss_lobatto",
    "gauss_radau",
    "intersection",
    "norm_constrained_lstsq",
    "pencil_eigh",
    "principal_angles",
    "principal_vectors",
    "quadratic_form_bounds",
    "rank_one_eigh",
    "residual_constrained_lstsq",
    "total_least_squares",
]
