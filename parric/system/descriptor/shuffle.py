"""The same series where sparsity does not show the structure, by Luenberger's shuffle on dense matrices on rank 0.

Each step combines equations until they hold no derivative, and differentiates those. A rank is judged on a matrix that
is equilibrated by itself, so neither the units nor the spread of the eigenvalues has a say in it.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.lowrank import EPS
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.ranks import on_root
from parric.system.dense import Mass, equilibration
from parric.system.descriptor.equilibration import equilibrated

LARGEST_SHUFFLED = 4000
_HIGHEST_INDEX = 12
# Of the terms that it was made of. A value below the first is zero, and one above the second is not.
_ZERO, _NEVER_ZERO = 1e-13, 1e-10


class Shuffle(Owner):
    """All calls are collective."""

    def __init__(self, rows: Rows, A: RowSlice, E: RowSlice) -> None:
        super().__init__()
        self._rows, wholes = rows, [rows.gather(part) for part in (A, E)]

        def both() -> tuple[int, int]:
            A, E = (whole.toarray() for whole in wholes)
            plain, transposed = self._sides = _Shuffled(A, E), _Shuffled(A.T, E.T)
            if plain.order != transposed.order:
                raise InputError(
                    "E is singular or nearly so, and rounding errors hide how many of its equations are algebraic. "
                    "Set its negligible entries to zero, or raise them"
                )
            return plain.order, min(len(plain.steps), len(transposed.steps))

        self.order, self.index = on_root(rows.comm, both)

    def powers(self, block: Block, transposed: bool) -> list[Block]:
        whole, rows = self._rows.gather(block), self._rows
        found = on_root(rows.comm, lambda: self._sides[transposed].powers(whole)[: 1 + max(self.index, 1)])
        return [np.asfortranarray(each[rows.owned]) for each in found]


class _Shuffled:
    """Each of the `steps` puts s times the given combinations of the equations in place of the given ones."""

    def __init__(self, A: Array, E: Array) -> None:
        n, A, E = len(A), A.copy(), E.copy()
        self.steps: list[tuple[Array, Array]] = []
        # The equations that are independent, states that make them a regular block, and a basis of their null space.
        settled, pivots, free, kernel, new = np.zeros(0, int), np.zeros(0, int), np.arange(n), np.eye(n), np.arange(n)
        terms: Array = abs(E)
        self.order = n
        while True:
            kept, columns, left, right = _null_spaces(E[new] @ kernel, terms @ abs(kernel))
            if not len(left):
                break
            mixes = np.zeros((len(left), n))
            mixes[:, new] = left
            if len(settled):
                block = Mass(E[np.ix_(settled, pivots)])
                shares = block.solve(_product(left, E[new])[:, pivots].T, transposed=True).T
                mixes[:, settled] = -_cleaned(shares / block.left, 1) * block.left
            settled, pivots = np.append(settled, new[kept]), np.append(pivots, free[columns])
            new, free, kernel = np.delete(new, kept), np.delete(free, columns), _product(kernel, right)
            terms = abs(mixes) @ abs(A)
            E[new] = -_product(mixes, A)
            A[new], self.order = 0, self.order - len(new)
            self.steps.append((new, mixes))
            if self.order < 0 or len(self.steps) > _HIGHEST_INDEX or not E[new].any(axis=1).all():
                raise InputError(
                    "the pencil is singular: det(sE - A) vanishes for every s, so the equations do not fix the states. "
                    "Look for an equation that repeats others, or a node that nothing holds"
                )
        self._A, self._mass = scipy.sparse.csr_matrix(A), Mass(E)

    def powers(self, block: Array) -> list[Array]:
        right = [block.copy()]
        for equations, mixes in self.steps:
            raised = [0, *(mixes @ each for each in right)]
            right.append(np.zeros_like(block))
            for each, values in zip(right, raised, strict=True):
                each[equations] = values
        found = [np.zeros_like(block)]
        for each in right[::-1]:
            found.insert(0, self._mass.solve(each + self._A @ found[0]))
        return found


def _null_spaces(M: Array, terms: Array) -> tuple[Array, Array, Array, Array]:
    """Rows and columns that make a regular block of full rank, and null vectors that are unit vectors in the others."""
    from mpi4py import MPI

    n = len(M)
    left, right, _ = equilibrated(Rows.split(n, MPI.COMM_SELF), scipy.sparse.csr_matrix(terms), sweeps=0)
    left, right = left * (more := equilibration(terms * np.outer(left, right), symmetric=False))[0], right * more[1]
    M = M * np.outer(left, right)
    R, columns = scipy.linalg.qr(M, mode="r", pivoting=True)
    sizes = abs(R.diagonal())
    gaps = np.maximum(np.append(1.0, sizes), EPS)
    doubtful = sizes <= _NEVER_ZERO
    rank = int(np.argmax(np.where(doubtful, gaps[:-1] / gaps[1:], 0))) if sizes[-1] <= n * _ZERO else n
    columns = np.sort(columns[:rank])
    rows = np.sort(scipy.linalg.qr(M[:, columns].T, mode="r", pivoting=True)[1][:rank]) if rank else columns
    bases = []
    for matrix, own, across, scales in ((M.T, rows, columns, left), (M, columns, rows, right)):
        others, basis = np.delete(np.arange(n), own), np.zeros((n, n - rank))
        basis[others, np.arange(n - rank)] = 1
        basis[own] = -np.linalg.solve(matrix[np.ix_(across, own)], matrix[np.ix_(across, others)])
        bases.append(_cleaned(basis, 0) * scales[:, None] / scales[others])
    return rows, columns, bases[0].T, bases[1]


def _cleaned(M: Array, axis: int) -> Array:
    """Rounding errors must not pass for couplings."""
    return M * (abs(M) > _ZERO * abs(M).max(axis=axis, keepdims=True, initial=0.0))


def _product(left: Array, right: Array) -> Array:
    product = left @ right
    return product * (abs(product) > _ZERO * (abs(left) @ abs(right)))
