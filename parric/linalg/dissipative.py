"""H = -(A + A')/2. A pencil for which E and H are positive definite is stable. All calls are collective."""

import scipy.sparse

from parric.arrays import RowSlice
from parric.linalg.definite import OneMatrix
from parric.linalg.operator import diagonal, transpose
from parric.linalg.pencil import Pencil


def may_be_dissipative(pencil: Pencil) -> bool:
    """Whether factoring H is worth a try."""
    return pencil.mass.positive_definite and pencil.rows.all(bool((diagonal(pencil.rows, pencil.A.part) < 0).all()))


def factored_dissipation(pencil: Pencil) -> OneMatrix:
    """Solves with H. The caller destroys it."""
    A: RowSlice = pencil.A.part
    H = -A if scipy.sparse.issparse(A) and pencil.A.symmetric else (A + transpose(pencil.rows, A)) * -0.5
    return OneMatrix(pencil.rows, H, True, pencil.solves.plan)
