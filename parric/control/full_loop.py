"""The stability of the full plant under a controller. All calls are collective.

The controller's states follow the plant's, on the last rank. Without the feedback the two do not touch, so the plant's
own solver serves, and the feedback is a term of rank m + p.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.control.loop import junction
from parric.errors import LinearSolveError
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import times
from parric.linalg.ranks import together
from parric.linalg.solvers.pencil import Pencil
from parric.problem.model import Problem
from parric.system.characteristic import ClosedLoop
from parric.system.dense import DenseSystem
from parric.system.descriptor.finite import Deflated
from parric.system.scaling import power_of_two
from parric.system.stability.roots import Stability
from parric.system.stability.verdict import stability_of


def loop_stability(problem: Problem, pencil: Pencil, controller: DenseSystem) -> Stability:
    """`pencil` holds the problem's A and E. The controller gets its first outputs."""
    assert problem.B is not None and problem.Ct is not None and problem.D is not None
    rows, K, (m, p) = problem.rows, controller, controller.D.shape
    # The controller's states get the size of the plant's, whose scales may leave its B and C far from alike.
    sizes = np.array([[np.linalg.norm(K.B), rows.norm(problem.Ct[:, :p])], [np.linalg.norm(K.C), rows.norm(problem.B)]])
    scale = rows.comm.bcast(power_of_two(np.sqrt(sizes[0].prod() / sizes[1].prod())))
    K = DenseSystem(K.A, K.B / scale, K.C * scale, K.D)
    A, E = _bordered(rows, pencil.A.part, K.A), None if problem.E is None else _bordered(rows, problem.E, np.eye(K.n))
    ports = np.roll(_bordered(rows, problem.B, K.B), -m, axis=1)
    U = times(ports, -rows.comm.bcast(junction(problem.D[:p], K.D)))
    with Pencil(_longer(rows, K.n), A, E) as both:
        apart: Any = _Apart(pencil, K.A)
        both.solves, both.finite = apart, None if pencil.finite is None else apart
        return stability_of(ClosedLoop(both, U, np.asfortranarray(_bordered(rows, problem.Ct[:, :p], K.C.T))))


def _longer(rows: Rows, count: int) -> Rows:
    return Rows(rows.comm, (*rows.offsets[:-1], rows.n + count))


def _bordered(rows: Rows, part: RowSlice, corner: Array) -> RowSlice:
    """This rank's rows of diag(part, corner)."""
    corner = corner if rows.comm.rank == rows.comm.size - 1 else corner[:0]
    if scipy.sparse.issparse(part):
        return scipy.sparse.block_diag([part, scipy.sparse.csr_matrix(corner)], "csr")
    return scipy.linalg.block_diag(part, corner)


class _Apart:
    """The shifted solves of the plant beside the controller, and their finite part."""

    def __init__(self, plant: Pencil, A: Array) -> None:
        self._plant, self._A, self._rows = plant, A, plant.rows
        self.order = plant.order + len(A)

    def __getattr__(self, name: str) -> Any:
        """The plan and the work done are the plant's."""
        return getattr(self._plant.solves, name)

    def solve(
        self, shifts: tuple[complex, ...], block: Block, transposed: bool, tolerance: float, apart: bool = False
    ) -> Block:
        ours, theirs = np.asfortranarray(block[: self._rows.count]), block[self._rows.count :]
        solved = self._plant.solves.solve(shifts, ours, transposed, tolerance, apart)
        A = self._A.T if transposed else self._A
        loads = np.hsplit(theirs, len(shifts)) if apart else [theirs] * len(shifts)
        with together(self._rows.comm):
            try:
                shifted = (A + (shift if shift.imag else shift.real) * np.eye(len(A)) for shift in shifts)
                rest = np.hstack(list(map(np.linalg.solve, shifted, loads))) if len(theirs) else solved[:0]
            except np.linalg.LinAlgError:
                raise LinearSolveError("a shift lies on a pole of the controller") from None
        return np.asfortranarray(np.vstack([solved, rest]))

    @cached_property
    def speed(self) -> float:
        assert self._plant.finite is not None
        return max(self._plant.finite.speed, float(abs(self._A).sum(axis=1).max()))

    def inverse(self, block: Block, transposed: bool) -> Block:
        assert self._plant.finite is not None
        solved = self._plant.finite.inverse(np.asfortranarray(block[: self._rows.count]), transposed)
        return np.asfortranarray(np.vstack([solved, block[self._rows.count :]]))

    @cached_property
    def deflated(self) -> Deflated:
        assert self._plant.finite is not None
        small, I = self._plant.finite.deflated, np.eye(len(self._A))
        left, right = (_bordered(self._rows, basis, I) for basis in (small.left, small.right))
        A, E = _bordered(small.rows, small.A, self._A), _bordered(small.rows, small.E, I)
        return replace(small, rows=_longer(small.rows, len(I)), left=left, right=right, A=A, E=E)
