"""An orthonormal basis that grows by blocks: Gram-Schmidt twice in BLAS-3, with deflation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from parric.arrays import Array, Block
from parric.errors import NotConvergedError
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import Columns, add_product, times, triangular_factor
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root

# A column of which less than this share is new depends on the others.
_DEPENDENT = 1e-13
# The same for a leading column, which is a solve: what little is new in it would be mostly its rounding error.
_DEPENDENT_SOLVE = 1e-6
# The same in later passes, which see the block through its Gram matrix.
_DEPENDENT_LATER = 1e-6
# A pass that leaves this share of every direction has made the block orthonormal to rounding.
_SETTLED = 0.2
_MOST_PASSES = 4


class Basis:
    """All calls are collective.

    `weighted` applies the matrix of the inner product. `balanced` gives a block whose Euclidean geometry is near that.
    """

    def __init__(self, rows: Rows, weighted: Callable[[Block], Block], balanced: Callable[[Block], Block]) -> None:
        self.rows, self._weighted, self._balanced = rows, weighted, balanced
        self.columns = Columns(self.rows.count)

    @property
    def V(self) -> Block:
        return self.columns.block

    @phase("orthogonalization")
    def extend(self, block: Block, leading: int) -> int:
        """Append what is new in the block, which is overwritten.

        The first new columns span what its `leading` columns add; their number is returned.
        """
        rows, V = self.rows, self.V
        room, thresholds = rows.n - V.shape[1], (_DEPENDENT_SOLVE, _DEPENDENT)
        overlap, squares = self._products(block)
        add_product(block, V, -overlap)
        R = triangular_factor(rows, self._balanced(block))
        M, leading, _ = on_root(rows.comm, partial(_independent, R, squares, leading, thresholds, room))
        block = times(block, M)
        for _ in range(_MOST_PASSES):
            if not block.shape[1]:
                break
            overlap, gram = self._products(block)
            M, leading, least = on_root(rows.comm, partial(_whitening, overlap, gram, leading))
            add_product(block, V, -overlap)
            block = times(block, M)
            if least > _SETTLED:
                break
        self.columns.append(block)
        return leading

    def _products(self, block: Block) -> tuple[Array, Array]:
        """The inner products of the block with the basis and with itself, in one reduction."""
        weighted = self._weighted(block)
        products = self.rows.sum(np.vstack([self.V.T @ weighted, block.T @ weighted]))
        if not np.isfinite(products).all():
            raise NotConvergedError("the Krylov basis overflows")
        return products[: self.columns.width], products[self.columns.width :]


def _whitening(overlap: Array, gram: Array, leading: int) -> tuple[Array, int, float]:
    values, vectors = np.linalg.eigh(gram - overlap.T @ overlap)
    R = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    return _independent(R, gram, leading, (_DEPENDENT_LATER, _DEPENDENT_LATER), len(gram))


def _independent(
    R: Array, gram: Array, leading: int, thresholds: tuple[float, float], room: int
) -> tuple[Array, int, float]:
    """M such that RM is orthonormal, how many of its columns come from the leading ones, and the least share kept.

    Shares are measured against the lengths that the columns had at first, which `gram` holds.
    """
    lengths = np.sqrt(abs(gram.diagonal()))
    candidates = np.diag(1 / np.where(lengths > 0, lengths, np.inf))
    M, counts, least = candidates[:, :0], [], 1.0
    for part, threshold in zip(np.hsplit(candidates, [leading]), thresholds, strict=True):
        for _ in range(2):
            part = part - M @ ((R @ M).T @ (R @ part))
        kept = 0
        if part.size and R.size:
            _, shares, Vt = np.linalg.svd(R @ part, full_matrices=False)
            kept = min(int((shares > threshold).sum()), room - M.shape[1])
            M, least = np.hstack([M, part @ Vt[:kept].T / shares[:kept]]), shares[:kept].min(initial=least)
        counts.append(kept)
    return M, counts[0], float(least)
