"""Recognizing M q'' + damping q' + K q in a first-order system, in any numbering. All calls are collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.graph import Halo, looked_up, summed
from parric.linalg.blocks.operator import diagonal, identity
from parric.linalg.blocks.rows import Rows


@dataclass(frozen=True, eq=False)
class Links:
    """Half of the equations, the links, say that q' = gain v for each pair of a displacement q and a velocity v.

    For each of this rank's states: whether it is a displacement, the other state of its pair, the pair's gain, and
    whether its equation is a link. In the `simple` form, a link is the equation of a displacement and holds no other,
    and no q' stands in an equation of motion.
    """

    rows: Rows
    is_displacement: Block
    partners: Block
    gains: Block
    is_link: Block
    simple: bool

    def stiffness(self, A: RowSlice) -> RowSlice:
        """K of the simple form, in the rows and columns of the velocities, for q in units of v times time."""
        entries = scipy.sparse.coo_matrix(A)
        halo = Halo(self.rows, entries.col)
        kept = ~self.is_link[entries.row] & halo.spread(self.is_displacement)[halo.places]
        partners, gains = (halo.spread(values)[halo.places[kept]] for values in (self.partners, self.gains))
        return scipy.sparse.csr_matrix((-entries.data[kept] * gains, (entries.row[kept], partners)), A.shape)

    def among_velocities(self, part: RowSlice) -> RowSlice:
        """The matrix without the rows and columns of the displacements."""
        entries = scipy.sparse.coo_matrix(part)
        kept = ~(self.is_displacement[entries.row] | looked_up(self.rows, self.is_displacement, entries.col))
        return scipy.sparse.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), part.shape)

    def swapped(self, values: Block) -> Array:
        """Each state's value, or row of a block, at its partner's place."""
        return self._halo.spread(values)[self._halo.places]

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.rows, self.partners)


def is_undamped(rows: Rows, A: RowSlice, E: RowSlice | None) -> bool:
    return rows.all(not diagonal(rows, A).any()) and find_links(rows, A, E) is not None


def find_links(rows: Rows, A: RowSlice, E: RowSlice | None) -> Links | None:
    """None unless half of the equations read N q' = N v, as in [0 N; -K -D] with diag(N, M), or in [-K 0; 0 M] with
    [D M; M 0]. The states may come in any order, and for a diagonal N in any units."""
    of_A, of_E = diagonal(rows, A), np.ones(rows.count) if E is None else diagonal(rows, E)
    lopsided = (of_A != 0) != (of_E != 0)
    if rows.n % 2 or rows.sum(np.count_nonzero(lopsided)) < rows.n // 2:
        return None
    A, E, index = (
        without_zeros(A),
        without_zeros(identity(rows) if E is None else E),
        np.arange(rows.start, rows.stop),
    )
    counts, own, partners, gains = np.diff(A.indptr), of_A + of_E, np.full(rows.count, -1), np.ones(rows.count)
    # A link has N's diagonal entry on the diagonal of one matrix, and in the partner's column of the other.
    for other, power, entry in ((A, 1, of_E), (E, -1, of_A)):
        picked = np.flatnonzero(lopsided & (entry != 0) & (counts == np.diff(E.indptr)))
        entries = other[picked].tocoo()
        row = picked[entries.row]
        twins = (counts[row] == 1) | (entries.data == own[row])
        partners[row[twins]], gains[row[twins]] = entries.col[twins], (entries.data / own[row])[twins] ** power
    is_link = partners >= 0
    others = partners[is_link]
    # An undamped mass on a spring of its own has two such equations. The first is taken for the link.
    is_link[is_link] = ~((looked_up(rows, partners, others) == index[is_link]) & (others < index[is_link]))
    others = partners[is_link]
    if not rows.all(bool((summed(rows, np.ones(len(others)), others) + is_link == 1).all())):
        return None

    def paired(of_links: Block, of_partners: Block) -> Block:
        return np.where(is_link, of_links, summed(rows, of_partners[is_link], others)).astype(of_links.dtype)

    is_displacement, partners, gains = paired(of_E != 0, of_E == 0), paired(partners, index), paired(gains, gains)
    in_motion = looked_up(rows, is_displacement, E[~is_link].indices)
    simple = rows.all(not in_motion.any() and bool((is_displacement & (counts == 1))[is_link].all()))
    links = Links(rows, is_displacement, partners, gains, is_link, simple)
    return links if simple or _hold(links, A[is_link], E[is_link]) else None


def _hold(links: Links, A: RowSlice, E: RowSlice) -> bool:
    """Whether these rows are met by a random v with q' = gain v, whatever q and v' are."""
    x, noise = links.rows.random(2, seed=31).T
    rates = np.where(links.is_displacement, links.gains * links.swapped(x), noise)
    terms = A.copy(), E.copy()
    for part, values in zip(terms, (x, rates), strict=True):
        part.data *= looked_up(links.rows, values, part.indices)
    return links.rows.all(bool((abs((terms[0] - terms[1]).sum(axis=1)) <= 1e-13 * abs(terms[0]).sum(axis=1)).all()))


def without_zeros(part: RowSlice) -> RowSlice:
    part = scipy.sparse.csr_matrix(part)
    if not part.data.all():
        part = part.copy()
        part.eliminate_zeros()
    return part
