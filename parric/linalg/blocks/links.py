"""Recognizing M q'' + damping q' + K q in a first-order system, in any numbering. All calls are collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.graph import Halo, looked_up, summed
from parric.linalg.blocks.operator import diagonal, transpose
from parric.linalg.blocks.rows import Rows


@dataclass(frozen=True, eq=False)
class Links:
    """Half of the equations say e q' = a v for one displacement q and one velocity v.

    For each of this rank's states: whether it is a displacement, the other state of its pair, and the pair's a / e.
    """

    rows: Rows
    is_displacement: Block
    partners: Block
    gains: Block

    def stiffness(self, A: RowSlice) -> RowSlice:
        """K, in the rows and columns of the velocities, for displacements in units of v times time."""
        entries, rows = scipy.sparse.coo_matrix(A), self.rows
        kept = ~self.is_displacement[entries.row] & looked_up(rows, self.is_displacement, entries.col)
        partners, gains = (looked_up(rows, values, entries.col[kept]) for values in (self.partners, self.gains))
        return scipy.sparse.csr_matrix((-entries.data[kept] * gains, (entries.row[kept], partners)), A.shape)

    def among_velocities(self, part: RowSlice) -> RowSlice:
        """The matrix without the rows and columns of the displacements."""
        entries = scipy.sparse.coo_matrix(part)
        kept = ~(self.is_displacement[entries.row] | looked_up(self.rows, self.is_displacement, entries.col))
        return scipy.sparse.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), part.shape)

    def moved(self, part: RowSlice, both: bool) -> RowSlice:
        """A matrix on the velocities, with its rows, or its columns too, moved to their displacements."""
        part = self._columns_moved(part) if both else part
        return transpose(self.rows, self._columns_moved(transpose(self.rows, part)))

    def _columns_moved(self, part: RowSlice) -> RowSlice:
        moved = scipy.sparse.csr_matrix(
            (part.data, looked_up(self.rows, self.partners, part.indices), part.indptr), part.shape
        )
        return moved.sorted_indices()

    def swapped(self, values: Block) -> Array:
        """Each state's value, or row of a block, at its partner's place."""
        return self._halo.spread(values)[self._halo.places]

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.rows, self.partners)


def is_undamped(rows: Rows, A: RowSlice, E: RowSlice | None) -> bool:
    return rows.all(not diagonal(rows, A).any()) and find_links(rows, A, E) is not None


def find_links(rows: Rows, A: RowSlice, E: RowSlice | None) -> Links | None:
    """None unless the system is [0 I; -K -damping] with diag(I, M), up to the order and the units of its states."""
    if rows.n % 2 or rows.sum(np.count_nonzero(diagonal(rows, A))) > rows.n // 2:
        return None
    A, index = scipy.sparse.csr_matrix(A), np.arange(rows.start, rows.stop)
    masses = np.ones(rows.count) if E is None else diagonal(rows, E)
    pattern = A != 0
    linked = (np.diff(pattern.indptr) == 1) & (diagonal(rows, A) == 0) & (masses != 0)
    if E is not None:
        linked &= np.diff((scipy.sparse.csr_matrix(E) != 0).indptr) == 1
    velocities = pattern.indices[pattern.indptr[:-1][linked]]
    # An undamped mass on a spring of its own has two such equations. The first is taken for the link.
    partners = np.full(rows.count, -1)
    partners[linked] = velocities
    kept = ~((looked_up(rows, partners, velocities) == index[linked]) & (velocities < index[linked]))
    linked[linked], velocities = kept, velocities[kept]
    gains = (A @ np.ones(rows.n) / np.where(linked, masses, 1.0))[linked]
    if not rows.all(bool((summed(rows, np.ones(len(velocities)), velocities) + linked == 1).all())):
        return None
    # No derivative of a displacement may stand in an equation of motion.
    if E is not None:
        entries = scipy.sparse.coo_matrix(E)
        strays = ~linked[entries.row] & looked_up(rows, linked, entries.col) & (entries.data != 0)
        if not rows.all(not strays.any()):
            return None
    partners, all_gains = summed(rows, index[linked], velocities).astype(int), summed(rows, gains, velocities)
    partners[linked], all_gains[linked] = velocities, gains
    return Links(rows, linked, partners, all_gains)
