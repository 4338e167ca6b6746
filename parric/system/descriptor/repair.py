"""A state that no equation fixes, such as the level of the pressure in a closed vessel. All calls are collective."""

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import InputError, LinearSolveError
from parric.linalg.blocks.operator import Operator
from parric.linalg.blocks.rows import Rows
from parric.linalg.solvers.inverse import Inverse

_NUDGE, _NULL, _UNSEEN = 1e-12, 1e-11, 1e-7


def fixing_entry(
    A: Operator, E: Operator, pairs: RowSlice, inputs: Block, outputs: Block
) -> tuple[RowSlice, int] | None:
    """If A and E have a null vector in common on each side: an entry for A that holds a state at 0, and that state.

    The pencil is equilibrated, and `pairs` completes E. The entry goes into an equation that the others imply, so
    that nothing changes but the level of the null vector.
    """
    parts: list[RowSlice] = [A.part, E.part]
    rows, nudged = A.rows, parts[0] - 0.7 * parts[1] - _NUDGE * pairs
    try:
        with Inverse(rows, nudged, "direct") as inverse:
            x = y = rows.random(1, seed=41)
            for _ in range(2):
                x = inverse.solve(y / rows.norm(y))
                y = inverse.solve(x / rows.norm(x), transposed=True)
    except LinearSolveError:
        return None
    x, y = x / rows.norm(x), y / rows.norm(y)
    if not max(rows.norm(M.apply(vector, vector is y)) for M in (A, E) for vector in (x, y)) <= _NULL:
        return None
    (equation, state), start = (_largest(rows, vector) for vector in (y, x)), "the pencil is singular"
    if _sees(rows, outputs, x):
        raise InputError(
            f"{start}: nothing fixes the level of state {state + 1}, as for the pressure in a closed vessel, and an "
            "output reads it. Hold that state at one node, or let the output read a difference"
        )
    if _sees(rows, inputs, y):
        raise InputError(
            f"{start}: equation {equation + 1} follows from the others, and an input contradicts that, as a net inflow "
            "into a closed vessel does. Balance the input, or open an outlet"
        )
    mine = [equation - rows.start] * (rows.start <= equation < rows.stop)
    return scipy.sparse.csr_matrix((np.ones(len(mine)), (mine, [state] * len(mine))), pairs.shape), state


def _largest(rows: Rows, vector: Block) -> int:
    """The first entry near the largest, which rounding then seldom decides."""
    large = np.flatnonzero(abs(vector[:, 0]) > 0.6 * rows.max(abs(vector).max(initial=0.0)))
    return min(rows.comm.allgather(int(large.min(initial=rows.n)) + rows.start))


def _sees(rows: Rows, ports: Block, vector: Block) -> bool:
    lengths = np.sqrt(rows.sum((ports**2).sum(axis=0)))
    return not rows.all(bool((abs(rows.inner(ports, vector))[:, 0] <= _UNSEEN * lengths).all()))
