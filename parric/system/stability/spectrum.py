"""All eigenvalues of a small loop, by LAPACK on rank 0."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, RowSlice
from parric.linalg.blocks.lowrank import EPS
from parric.linalg.ranks import on_root
from parric.system.characteristic import ClosedLoop
from parric.system.dense import Mass
from parric.system.stability.newton import refined
from parric.system.stability.roots import MOST_ROOTS, Root, Stability, make_root, offending, rightmost

# How many times LAPACK's estimated error may be exceeded.
_SAFETY = 100.0
_MOST_REFINED = 24
_MOST_UNSTABLE = 6


def from_all_eigenvalues(loop: ClosedLoop, report: bool = False) -> Stability:
    """Collective. With `report`, the rightmost eigenvalues are given even if they are stable.

    LAPACK's errors are relative to the fastest mode. What they leave in doubt is refined, or stays `unchecked`.
    """
    rows = loop.rows
    parts, deflated = [*(term.part for term in loop.terms), loop.U, loop.V], None
    if loop.pencil.finite is not None:
        deflated = loop.pencil.finite.deflated.T if loop.transposed else loop.pencil.finite.deflated
        parts = [deflated.E, deflated.A, deflated.tested(rows, loop.U), deflated.tested(rows, loop.V, by_right=True)]
    wholes: list[Any] = [None if part is None else rows.gather(part) for part in parts]
    values, errors, vectors, total = on_root(rows.comm, partial(_rightmost_estimates, loop, report, *wholes))
    vectors = vectors[rows.owned] if deflated is None else deflated.right @ vectors
    roots: list[Root] = []
    settled = total <= len(values)
    for value, error, vector in zip(values, errors, vectors.T, strict=True):
        doubtful = value.real >= -error
        if not doubtful and error <= 1e-9 * abs(value):
            roots.append(make_root(value, error))
        elif (root := refined(loop, value, vector[:, None])) is not None:
            # Newton's method may have gone to another eigenvalue, unless LAPACK's was good to begin with.
            settled &= not doubtful or root.offends or abs(root.value - value) < 1e-3 * abs(value.real)
            roots.append(root)
        else:
            settled &= not doubtful
        if sum(root.unstable for root in offending(roots)) == _MOST_UNSTABLE and not report:
            break
    return Stability(rightmost(roots), "checked" if settled else "unchecked")


def _rightmost_estimates(
    loop: ClosedLoop, report: bool, E: RowSlice | None, A: RowSlice, U: Array, V: Array
) -> tuple[Array, Array, Array, int]:
    """Those that may offend or are to be reported, with errors and vectors, and the number of all that may offend."""

    def oriented(part: RowSlice) -> Array:
        whole = part.toarray() if scipy.sparse.issparse(part) else part
        return whole.T if loop.transposed else whole

    mass = Mass(None if E is None else oriented(E))
    M, _, _, scales, _ = scipy.linalg.lapack.dgebal(mass.solve(oriented(A) - U @ V.T), scale=1, permute=0)
    values, left, right = scipy.linalg.eig(M, left=True)
    overlaps = np.maximum(abs(np.sum(left.conj() * right, axis=0)), 1e-150)
    errors = _SAFETY * EPS * mass.condition * np.linalg.norm(M, 1) / overlaps
    left, right = mass.solve(left / scales[:, None], transposed=True), right * scales[:, None]
    errors += loop.uncertainty(left, right) / overlaps
    order = np.flatnonzero(values.imag >= 0)
    order = order[np.argsort(-values[order].real, kind="stable")]
    doubtful = values[order].real >= -errors[order]
    picked = order[doubtful | (report & (np.arange(len(order)) < MOST_ROOTS))][:_MOST_REFINED]
    return values[picked], errors[picked], right[:, picked] + 0j, int(doubtful.sum())
