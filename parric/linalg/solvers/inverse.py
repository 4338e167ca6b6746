"""Solves with one regular matrix and its transpose."""

from parric.arrays import Block, RowSlice
from parric.linalg.blocks.operator import diagonal, row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.solvers.pencil import Pencil


class Inverse(Owner):
    """All calls are collective. The matrix is factored on first use, unless it is diagonal."""

    def __init__(self, rows: Rows, part: RowSlice, linear_solver: str = "auto", group_size: int | None = None) -> None:
        super().__init__()
        self.diagonal, self._solver = diagonal(rows, part)[:, None], None
        if not rows.all(bool((row_sums(part) == abs(self.diagonal[:, 0])).all())):
            self._solver = self.own(Pencil(rows, part, None, linear_solver, group_size))

    def solve(self, block: Block, transposed: bool = False) -> Block:
        if self._solver is None:
            return block / self.diagonal
        return (self._solver.T if transposed else self._solver).solve([0.0], block)[0]
