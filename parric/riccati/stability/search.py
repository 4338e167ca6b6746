"""Looking for eigenvalues of a closed loop in the right half plane.

The Cayley transform I - 2q inv(N' + qE') E' takes exactly those outside the unit circle, and furthest out the ones
whose modulus is near |q|. So SLEPc looks for its largest eigenvalues, for shifts that span the spectrum.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.eigen import largest_eigenpairs
from parric.linalg.operator import row_sums
from parric.linalg.pencil import Pencil
from parric.linalg.ranks import on_root

# Up to this order, all eigenvalues cost less than a search for some.
DENSE_ORDER = 700
# A shift answers for eigenvalues whose modulus is within this factor of its own.
_REACH = 8.0
# Subspace dimensions and restarts. The next is tried while an estimate may lie outside the circle.
_EFFORTS = ((24, 1), (60, 1), (60, 10))


@dataclass(frozen=True)
class Findings:
    """Eigenvalues on or right of the axis, one of each pair and rightmost first, with the eigenvectors of (N', E')."""

    values: Array
    vectors: Block
    # The real part below which an eigenvalue cannot be told from one on the axis.
    margins: Array
    # False if the search saw signs of an unstable eigenvalue that it could not pin down.
    conclusive: bool = True

    @property
    def unstable(self) -> Array:
        return np.flatnonzero(self.values.real > self.margins)


class ClosedLoop:
    """N' = A' - F B' with E', where `pencil` is (A', E'). All calls are collective."""

    def __init__(self, pencil: Pencil, F: Block, B: Block) -> None:
        self.pencil, self.rows, self.F, self.B = pencil, pencil.rows, F, B
        A, E = pencil.A.part, pencil.E.part
        ratios = row_sums(A) / (1.0 if E is None else row_sums(E))
        self.size = self.rows.max(ratios.max(initial=0.0)) or 1.0

    def apply(self, block: Block) -> Block:
        return self.pencil.apply_A(block) - self.F @ self.rows.inner(self.B, block)

    def solve(self, shift: complex, block: Block) -> Block:
        """inv(N' + shift E') E' block."""
        return self.pencil.solve([shift], self.pencil.apply_E(block), minus=(self.F, self.B), tolerance=1e-11)[0]

    def margins(self, values: Array) -> Array:
        return 1e-11 * abs(values) + 2e-15 * self.size

    def find_unstable(self) -> Findings:
        dense = not scipy.sparse.issparse(self.pencil.A.part)
        return self._all_eigenvalues() if dense or self.rows.n <= DENSE_ORDER else self.search()

    def _all_eigenvalues(self) -> Findings:
        rows = self.rows
        parts = [None if part is None else rows.gather(part) for part in (self.pencil.A.part, self.pencil.E.part)]
        F, B = rows.gather(self.F), rows.gather(self.B)

        def oriented(part: RowSlice) -> Array:
            whole = part.toarray() if scipy.sparse.issparse(part) else part
            return whole.T if self.pencil.transposed else whole

        def compute() -> tuple[Array, Array]:
            N, E = oriented(parts[0]) - F @ B.T, None if parts[1] is None else oriented(parts[1])
            # QZ is ten times slower, and needed only for an ill-conditioned E.
            if E is not None and np.linalg.cond(E, 1) < 1e6:
                N, E = np.linalg.solve(E, N), None
            values = scipy.linalg.eigvals(N, E)
            if (values.real < -self.margins(values)).all():
                return values[:0], np.zeros((len(N), 0), complex)
            values, vectors = scipy.linalg.eig(N, E)
            picked = np.flatnonzero((values.real >= -self.margins(values)) & (values.imag >= 0))
            return values[picked], vectors[:, picked] + 0j

        values, vectors = on_root(rows.comm, compute)
        return self._findings(values, vectors[rows.owned])

    def _findings(self, values: Array, vectors: Block, conclusive: bool = True) -> Findings:
        order = np.argsort(-values.real, kind="stable")
        return Findings(values[order], vectors[:, order], self.margins(values[order]), conclusive)

    def search(self) -> Findings:
        """Stops at the first shift that shows unstable eigenvalues, so there may be more."""
        held = self.pencil.solves.work.shifts[:1]
        first = -held[0].real if held and not held[0].imag and held[0].real < 0 else self.size / _REACH
        # A high gain moves eigenvalues beyond those of A, and a consistent mass matrix beyond the lumped ones.
        top = max(4 * self.size, self._feedback_size())
        pending = [first, *first * _REACH ** np.arange(2, 1 + np.log(top / first) / np.log(_REACH), 2)]
        lowest, result = first, self._findings(np.zeros(0, complex), self.rows.zeros(0) + 0j)
        conclusive = True
        while pending:
            modulus = pending.pop(0)
            found, smallest = self._search_near(modulus)
            if len(found.unstable):
                return found
            conclusive &= found.conclusive
            result = found if len(found.values) else result
            if modulus == lowest and smallest < lowest / 2 and lowest > 1e-14 * self.size:
                lowest /= _REACH**2
                pending.append(lowest)
        return self._findings(result.values, result.vectors, conclusive)

    def _feedback_size(self) -> float:
        E = self.pencil.E.part
        lumped = 1.0 if E is None else row_sums(E)[:, None]
        return float(np.linalg.norm(self.rows.inner(self.B, self.F / lumped)))

    def _search_near(self, modulus: float) -> tuple[Findings, float]:
        """What one shift shows, and the least modulus among its estimates of eigenvalues."""
        shift = -modulus
        try:
            self.solve(shift, self.rows.random(1))
        except LinearSolveError:
            # The shift has hit an unstable eigenvalue.
            shift *= 1.1

        def eigenvalues(images: Array) -> Array:
            return shift * (1 + images) / np.where(images == 1, 1e-300, 1 - images)

        def transform(block: Block) -> Block:
            return block - 2 * shift * self.solve(shift, block)

        for dimension, restarts in _EFFORTS:
            pairs = largest_eigenpairs(self.rows, transform, dimension // 3, dimension=dimension, restarts=restarts)
            moduli = abs(eigenvalues(pairs.estimates))
            near = (moduli > -shift / _REACH) & (moduli < -shift * _REACH)
            undecided = abs(pairs.estimates) + near * pairs.errors > 1
            if not undecided[len(pairs.values) :].any() or (abs(pairs.values) > 1 + 1e-6).any():
                break
        values = eigenvalues(pairs.values)
        picked = np.flatnonzero((values.real >= -self.margins(values)) & (values.imag >= -self.margins(values)))
        suspects = abs(pairs.estimates[len(values) :]) > 1 + 1e-9
        smallest = abs(eigenvalues(pairs.estimates)).min(initial=np.inf)
        return self._findings(values[picked], pairs.vectors[:, picked], not suspects.any()), smallest
