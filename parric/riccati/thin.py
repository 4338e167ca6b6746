"""Turning an n by n Q or G into thin factors, for the methods that need them."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from parric.arrays import Array, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.lowrank import EPS, LowRank, signed_factor
from parric.linalg.blocks.operator import row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import on_root
from parric.riccati.equation import Equation

MOST_WEIGHTED_STATES = 3000


def with_thin_terms(equation: Equation) -> Equation:
    """Collective. The same equation with Ct and Q for `state_Q`, and B and R for `G`."""
    if equation.state_Q is not None:
        factor = _factor(equation.rows, equation.state_Q, "Q", "C")
        equation = replace(equation, state_Q=None, Ct=factor.L, Q=np.diag(factor.signs))
    if equation.G is not None:
        factor = _factor(equation.rows, equation.G, "G", "B")
        equation = replace(equation, G=None, B=factor.L, R=np.diag(factor.signs))
    return equation


def _factor(rows: Rows, part: RowSlice, name: str, factor_name: str) -> LowRank:
    mine = np.flatnonzero(row_sums(part))
    count = int(rows.sum(len(mine)))
    if count > MOST_WEIGHTED_STATES:
        raise InputError(
            f"{name} has {count} rows that are not zero, and the low-rank methods factor it only up to "
            f"{MOST_WEIGHTED_STATES}: give a thin factor as {factor_name}, or use a dense method"
        )
    support = rows.allgather(mine + rows.start)
    piece = part[mine][:, support]
    whole = rows.gather(piece.toarray() if scipy.sparse.issparse(piece) else piece)

    def factor() -> tuple[Array, Array]:
        scale = np.sqrt(np.abs(whole).max(axis=1, initial=0.0))
        M, signs = signed_factor(whole / np.outer(scale, scale), 8 * EPS * count)
        return scale[:, None] * M, signs

    M, signs = on_root(rows.comm, factor)
    L = rows.zeros(len(signs))
    L[mine] = M[(support >= rows.start) & (support < rows.stop)]
    return LowRank(L, signs)
