"""Looking for eigenvalues of a closed loop in the right half plane.

The Cayley transform I - 2q inv(N' + qE') E' takes exactly those outside the unit circle, and furthest out the ones
whose modulus is near |q|. So SLEPc looks for its largest eigenvalues, for shifts that span the spectrum.
"""

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import row_sums
from parric.linalg.spectra.eigen import largest_eigenpairs
from parric.riccati.stability.loop import ClosedLoop, Findings

# Up to this order, all eigenvalues cost less than a search for some.
DENSE_ORDER = 700
# A shift answers for eigenvalues whose modulus is within this factor of its own.
_REACH = 8.0
# Subspace dimensions and restarts. The next is tried while an estimate may lie outside the circle.
_EFFORTS = ((24, 1), (60, 1), (60, 5))
_MOST_SUSPECTS = 3


def find_unstable(loop: ClosedLoop) -> Findings:
    """Collective."""
    small_or_dense = loop.rows.n <= DENSE_ORDER or not scipy.sparse.issparse(loop.pencil.A.part)
    return loop.all_unstable() if small_or_dense else search(loop)


def search(loop: ClosedLoop) -> Findings:
    """Collective. Stops at the first shift that shows unstable eigenvalues, so there may be more."""
    held = loop.pencil.solves.work.shifts[:1]
    first = -held[0].real if held and not held[0].imag and held[0].real < 0 else loop.size / _REACH
    # A high gain moves eigenvalues beyond those of A, and a consistent mass matrix beyond the lumped ones.
    top = max(4 * loop.size, _feedback_size(loop))
    pending = [first, *first * _REACH ** np.arange(2, 1 + np.log(top / first) / np.log(_REACH), 2)]
    lowest, conclusive = first, True
    marginal = loop.findings(np.zeros(0, complex), loop.rows.zeros(0) + 0j)
    while pending:
        modulus = pending.pop(0)
        found, smallest = _search_near(loop, -modulus)
        if len(found.unstable):
            return found
        conclusive &= found.conclusive
        marginal = found if len(found.values) else marginal
        if modulus == lowest and smallest < lowest / 2 and lowest > 1e-14 * loop.size:
            lowest /= _REACH**2
            pending.append(lowest)
    return loop.findings(marginal.values, marginal.vectors, conclusive)


def _feedback_size(loop: ClosedLoop) -> float:
    E = loop.pencil.E.part
    lumped = 1.0 if E is None else row_sums(E)[:, None]
    return float(np.linalg.norm(loop.rows.inner(loop.B, loop.F / lumped)))


def _search_near(loop: ClosedLoop, shift: float) -> tuple[Findings, float]:
    """What one shift shows, and the least modulus among its estimates of eigenvalues."""
    probe = loop.rows.random(1, seed=17)
    try:
        hit = loop.rows.norm(loop.solve(shift, probe)) * -shift > 1e6
    except LinearSolveError:
        hit = True
    # On an unstable eigenvalue, the transform would drown all others.
    shift *= 1.1 if hit else 1.0

    def eigenvalues(images: Array) -> Array:
        return shift * (1 + images) / np.where(images == 1, 1e-300, 1 - images)

    def transform(block: Block) -> Block:
        return block - 2 * shift * loop.solve(shift, block)

    for dimension, restarts in _EFFORTS:
        pairs = largest_eigenpairs(loop.rows, transform, dimension // 3, dimension=dimension, restarts=restarts)
        estimates, settled = eigenvalues(pairs.estimates), len(pairs.values)
        found = loop.findings(eigenvalues(pairs.values), pairs.vectors)
        near = (abs(estimates) > -shift / _REACH) & (abs(estimates) < -shift * _REACH)
        if len(found.unstable) or not (abs(pairs.estimates) + near * pairs.errors > 1)[settled:].any():
            break
    smallest = abs(estimates).min(initial=np.inf)
    if len(found.unstable):
        return _confirmed(loop, found), smallest
    suspects = estimates[settled:][abs(pairs.estimates[settled:]) > 1 + 1e-9]
    suspects = suspects[suspects.imag >= 0]
    conclusive = len(suspects) <= _MOST_SUSPECTS
    for suspect in suspects[:_MOST_SUSPECTS]:
        value, vector, error = loop.refined(suspect, probe, offset=0.3)
        if error < 1e-10 and len((confirmed := loop.findings(np.array([value]), vector + 0j)).unstable):
            return confirmed, smallest
        conclusive &= error < 1e-10
    return loop.findings(found.values, found.vectors, conclusive), smallest


def _confirmed(loop: ClosedLoop, found: Findings) -> Findings:
    """Far from its shift the transform knows an eigenvalue only roughly: one near the axis may be stable."""
    doubtful = found.values.real < 1e-6 * np.maximum(abs(found.values), loop.size)
    values, vectors = found.values.copy(), found.vectors.copy()
    for index in np.flatnonzero(doubtful):
        values[index], vectors[:, [index]], _ = loop.refined(values[index], vectors[:, [index]])
    return loop.findings(values, vectors)
