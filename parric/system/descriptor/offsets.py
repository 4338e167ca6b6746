"""What sparsity says of a pencil: how often each equation is to be differentiated (Pantelides; Pryce).

With offsets c for the equations and d for the states, diag(s^c) (sE - A) diag(s^-d) tends to a matrix J. If that is
regular, the pencil is, and it has sum(d) - sum(c) finite eigenvalues. For index 1, J is [E11 -A12; 0 -A22], and for a
flow [E11 -A12; -A21 0]. All calls are collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.graph import Halo, looked_up, summed
from parric.linalg.blocks.operator import diagonal
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import on_root

_HIGHEST_OFFSET = 6


@dataclass(frozen=True, eq=False)
class Offsets:
    equations: Block
    states: Block

    def order(self, rows: Rows) -> int:
        return int(rows.sum(int(self.states.sum() - self.equations.sum())))

    def leading(self, rows: Rows, A: RowSlice, E: RowSlice) -> RowSlice:
        """J."""
        kept = []
        for part, degree in ((E, 1), (-A, 0)):
            part, row = part.copy(), np.repeat(self.equations, np.diff(part.indptr))
            part.data *= looked_up(rows, self.states, part.indices) == row + degree
            kept.append(part)
        return kept[0] + kept[1]


def empty_lines(rows: Rows, E: RowSlice) -> tuple[Block, Block]:
    """Which of this rank's rows and columns hold no entry. E stores no zeros."""
    return np.diff(E.indptr) == 0, summed(rows, np.ones(E.nnz), E.indices) == 0


def proposed_offsets(rows: Rows, A: RowSlice, E: RowSlice) -> Iterator[Offsets]:
    """Those for which J may be regular. The first needs no matrix on rank 0, and covers index 1 and flows."""
    equations, states = empty_lines(rows, E)
    algebraic = A[equations].tocoo()
    simple = equations.astype(int)
    simple[np.flatnonzero(equations)[algebraic.row[looked_up(rows, states, algebraic.col)]]] = 0
    tried = rows.sum(int(equations.sum()) - int(states.sum())) == 0
    if tried:
        yield _completed(rows, A, E, simple)
    wholes = [rows.gather(part != 0) for part in (A, E)]
    matched = on_root(rows.comm, lambda: _by_matching(*wholes))
    if matched is not None and not (tried and rows.all(np.array_equal(matched[rows.owned], simple))):
        yield _completed(rows, A, E, matched[rows.owned])


def _completed(rows: Rows, A: RowSlice, E: RowSlice, equations: Block) -> Offsets:
    halo = Halo(rows, np.concatenate([A.indices, E.indices]))
    degrees = np.concatenate([np.repeat(equations + degree, np.diff(M.indptr)) for degree, M in enumerate((A, E))])
    states = np.zeros(len(halo.indices), int)
    for degree in range(1, degrees.max(initial=0) + 1):
        states[halo.places[degrees == degree]] = degree
    return Offsets(equations, halo.reduce(states, np.maximum))


def _by_matching(A: RowSlice, E: RowSlice) -> Array | None:
    """Differentiate the equations that have too few leading unknowns among them, until each has one of its own."""
    from mpi4py import MPI
    from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

    n = A.shape[0]
    rows, equations, A, E = Rows.split(n, MPI.COMM_SELF), np.zeros(n, int), A.astype(float), E.astype(float)
    while equations.max() <= _HIGHEST_OFFSET:
        J = _completed(rows, A, E, equations).leading(rows, A, E).tocsr()
        row_of = maximum_bipartite_matching(J)
        if (row_of >= 0).all():
            return equations
        # Node n leads to the equations without an unknown, and each equation to those that took one of its own.
        entries, lacking = J.tocoo(), np.setdiff1d(np.arange(n), row_of)
        taken = row_of[entries.col] >= 0
        ends = np.append(entries.row[taken], [n] * len(lacking)), np.append(row_of[entries.col[taken]], lacking)
        paths = scipy.sparse.csr_matrix((np.ones(len(ends[0])), ends), (n + 1, n + 1))
        equations[breadth_first_order(paths, n, return_predecessors=False)[1:]] += 1
    return None


def completion(rows: Rows, E: RowSlice) -> RowSlice:
    """Ones that pair the equations which give no derivative with the states that get none."""
    equations, states = empty_lines(rows, E)
    missing, columns = diagonal(rows, E) == 0, np.arange(rows.start, rows.stop)
    if rows.all(np.array_equal(equations, states)) and rows.all(not (missing & ~equations).any()):
        missing = equations
    elif not (rows.all(np.array_equal(missing, equations)) or rows.all(np.array_equal(missing, states))):
        whole = rows.gather(E != 0)
        columns = on_root(rows.comm, lambda: _unmatched(whole))[rows.owned]
        missing = columns >= 0
    ones = (np.ones(int(missing.sum())), (np.flatnonzero(missing), columns[missing]))
    return scipy.sparse.csr_matrix(ones, E.shape)


def _unmatched(E: RowSlice) -> Array:
    """For each row a column, or -1 if it has one in E."""
    from scipy.sparse.csgraph import maximum_bipartite_matching

    row_of, columns = maximum_bipartite_matching(E), np.full(E.shape[0], -1)
    columns[np.setdiff1d(np.arange(len(columns)), row_of)] = np.flatnonzero(row_of < 0)
    return columns
