"""A closed loop as the eigenvalue searches see it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import row_sums
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil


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

    def findings(self, values: Array, vectors: Block, conclusive: bool = True) -> Findings:
        """Those of the eigenpairs that are not clearly stable."""
        margins = self.margins(values)
        picked = np.flatnonzero((values.real >= -margins) & (values.imag >= -margins))
        picked = picked[np.argsort(-values[picked].real, kind="stable")]
        return Findings(values[picked], vectors[:, picked], margins[picked], conclusive)

    def refined(self, value: complex, vector: Block, offset: float = 1e-4) -> tuple[complex, Block, float]:
        """An eigenpair by inverse iteration from just right of `value`, with its relative residual."""
        rows = self.rows

        def error_of(value: complex, vector: Block) -> float:
            image = self.pencil.apply_E(vector)
            return rows.norm(self.apply(vector) - value * image) / (max(self.size, abs(value)) * rows.norm(image))

        for _ in range(4):
            if error_of(value, vector) <= 1e-14:
                break
            pole = (
                value + offset * abs(value.real) if abs(value.imag) > 1e-9 * abs(value) else value.real * (1 + offset)
            )
            try:
                for _ in range(2 if offset < 0.01 else 12):
                    vector = self.solve(-pole, vector)
                    vector = vector / rows.norm(vector)
            except LinearSolveError:
                break
            image = self.pencil.apply_E(vector)
            value, offset = complex(rows.inner(image, self.apply(vector)).item()) / rows.norm(image) ** 2, 1e-4
        return value, vector / rows.norm(vector), error_of(value, vector)

    def all_unstable(self) -> Findings:
        """By LAPACK on rank 0, for a small or dense system."""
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
        return self.findings(values, vectors[rows.owned])
