"""A test of the whole right half plane: can ADI steps make random vectors vanish?

With M = N inv(E), a step multiplies the probes W by (M - conj(q)) inv(M + q) for a shift q in the left half plane.
That never shrinks y'W for a left eigenvector y whose eigenvalue is on or right of the axis, however far from normal M
is. So once W is smaller than y'W can have been by chance, there is no such eigenvalue. If there is one, it is what
remains of W, and Ritz values find it. They also say where the next shifts should go.
"""

from functools import partial

import numpy as np

from parric.arrays import Array, Block
from parric.errors import BreakdownError, LinearSolveError
from parric.linalg.blocks.tall import Columns, orthonormal_basis, side_by_side, times
from parric.linalg.ranks import on_root
from parric.linalg.solvers.feedback import FeedbackSolves
from parric.linalg.spectra.shifts import Costs, Spectrum, needs, plan, price_of
from parric.system.characteristic import ClosedLoop
from parric.system.scaling import per_second
from parric.system.stability.newton import refined
from parric.system.stability.roots import Root, Stability, rightmost

# Three standard normal numbers have a norm below this with a probability of 7e-9.
_PROBES, _VANISHED = 3, 3e-3
_REMEMBERED_STEPS = 8
# A mode that is damped by less than this part of its rounding scale may be on the axis.
_NEAR_AXIS = 1e-9
_MOST_MARGINAL = 12
_NEWTON_COST, _PATIENCE = 20, 100.0
# A shift this near to the one in use, relative to its real part, is not worth a factorization.
_SAME_SHIFT = 0.3
# More at once would be chosen from too few Ritz values.
_MOST_SHIFTS = 2
# A shift may lie on the mirror image of an unstable eigenvalue.
_NUDGES = (1.0, 1.001, 1.1)


class Probes:
    """All calls are collective. Work is counted in solves with a real shift."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._pencil, self._rows = loop, loop.pencil, loop.rows
        self._W = self._pencil.random(_PROBES, seed=17)
        self._solves = FeedbackSolves(self._pencil, loop.V)
        self._size, self._work = self._rows.norm(self._W), 0.0
        # The latest solutions V, as EV and NV = M EV side by side, in no order.
        self._images, self._steps = Columns(self._rows.count, 2 * _PROBES * _REMEMBERED_STEPS), 0
        # The roots on the axis, and a basis of their invariant subspace, which is kept out of W.
        self._roots: list[Root] = []
        self._marginal = self._rows.zeros(0)
        self._examined: list[complex] = []
        self._local_speed, self._due, self._mark = loop.speed, _PATIENCE, self._size

    def run(self, budget: float) -> Stability:
        solver, held = self._pencil.solves.plan, self._pencil.solves.work.shifts
        costs = Costs(solver.factor_cost, min(self._pencil.simultaneous_shifts, _MOST_SHIFTS), solver.iterative)
        shifts, uses = [1.001 * held[0] if held and held[0].real < 0 else complex(-self._loop.speed / 8)], 2
        spectrum = None
        while self._work < budget and self._marginal.shape[1] <= _MOST_MARGINAL:
            for _ in range(uses):
                shifts = self._step(shifts)
                if self._size < _VANISHED or any(root.unstable for root in self._roots):
                    return Stability(rightmost(self._roots), "checked")
            if self._size < self._mark / 4:
                # While the probes shrink, a rough estimate right of the axis is not worth Newton's method.
                self._mark, self._due = self._size, max(self._due, self._work + _PATIENCE)
            spectrum = self._spectrum(abs(shifts[0]))
            if any(root.unstable for root in self._roots):
                return Stability(rightmost(self._roots), "checked")
            need = needs(spectrum, 0.1 * (self._size / _VANISHED) ** 2)
            chosen, uses = on_root(self._rows.comm, partial(plan, spectrum, need, shifts, costs))
            if not all(_serves(shifts, new, spectrum) for new in chosen) and chosen != shifts:
                shifts, self._work = chosen, self._work + costs.factorization * price_of(chosen)
            # Ritz values are too rough to bet many steps on, and choosing costs as much as a few.
            uses = min(max(uses, 2 + self._steps // (25 * costs.slots)), 8)
        where = 0.0 if spectrum is None else per_second(abs(spectrum.values[spectrum.shares.argmax()]))
        reason = f"{self._steps} solves did not rule out an unstable mode near the frequency {where:.3g}"
        return Stability(rightmost(self._roots), "unchecked", reason)

    def _step(self, shifts: list[complex]) -> list[complex]:
        """With all the shifts at once, by partial fractions. They are returned as they were used."""
        rows, W, before = self._rows, self._W, self._size
        shifts, V = self._solved(shifts)
        self._work += price_of(shifts)
        EV = self._pencil.apply_E(V)
        self._local_speed = rows.norm(self._loop.row_sums[:, 1:] * V[:, :_PROBES]) / (rows.norm(EV[:, :_PROBES]) or 1.0)
        parts, terms = iter(np.hsplit(self._deflated(EV), V.shape[1] // _PROBES)), []
        for shift, weight in zip(shifts, _partial_fractions(shifts), strict=True):
            real = next(parts)
            if shift.imag:
                imaginary = next(parts)
                self._remember(real, W - shift.real * real + shift.imag * imaginary)
                self._remember(imaginary, -shift.real * imaginary - shift.imag * real)
                terms.append(2 * weight.real * real - 2 * weight.imag * imaginary)
            else:
                self._remember(real, W - shift.real * real)
                terms.append(weight.real * real)
        self._W = sum(terms, W)
        self._size = rows.comm.bcast(rows.norm(self._W))
        if not self._size < 1e100:
            raise LinearSolveError("the probes overflow")
        if self._size > 100 * before:
            # A shift is next to the mirror image of an eigenvalue.
            culprit = shifts[rows.comm.bcast(int(np.argmax([rows.norm(term) for term in terms])))]
            self._examine(-culprit.conjugate(), self._W[:, :1] + 0j)
        return shifts

    def _solved(self, shifts: list[complex]) -> tuple[list[complex], Block]:
        right = side_by_side([self._W, self._loop.U])
        for nudge in _NUDGES:
            nudged = [nudge * shift for shift in shifts]
            try:
                return nudged, times(*self._solves.solve(nudged, right, 1e-9)[:2])
            except LinearSolveError as error:
                failure = error
        raise failure

    def _remember(self, EV: Block, NV: Block) -> None:
        if self._steps < _REMEMBERED_STEPS:
            self._images.extend(2 * _PROBES)
        first = 2 * _PROBES * (self._steps % _REMEMBERED_STEPS)
        # The probes may grow or shrink by many orders, and the images of all steps are to count alike.
        np.divide(EV, self._size, out=self._images.block[:, first : first + _PROBES])
        np.divide(NV, self._size, out=self._images.block[:, first + _PROBES : first + 2 * _PROBES])
        self._steps += 1

    def _deflated(self, block: Block) -> Block:
        U = self._marginal
        return block - times(U, self._rows.inner(U, block)) if U.shape[1] else block

    def _spectrum(self, modulus: float) -> Spectrum:
        """Where W lies. Estimates that may offend are refined on the way, so that no shift wipes one out unseen."""
        rows, images = self._rows, self._images.block
        gram, products = rows.inner(images, images), rows.inner(images, self._W) / self._size
        values, errors, shares, mixes = on_root(rows.comm, lambda: _ritz(gram, products, modulus))
        if not np.isfinite(values + errors + shares).all() or not len(values):
            raise BreakdownError("the probes have no Ritz values")
        near = abs(values.real) <= _NEAR_AXIS * (abs(values) + 0.01 * self._local_speed)
        for index in np.argsort(-shares)[:6]:
            growing = values[index].real > 0 and (errors[index] < 1e-3 * values[index].real or self._work >= self._due)
            if shares[index] > 1e-3 and (near[index] or growing):
                self._examine(values[index], images @ mixes[:, [index]])
        sizes = np.maximum(abs(values), 1e-16 * modulus)
        # LQR mirrors eigenvalues of A, and at those Woodbury's formula fails: no shift is to be exact.
        return Spectrum(-1.001 * np.maximum(abs(values.real), 1e-12 * sizes) + 1j * values.imag, shares, errors)

    def _examine(self, estimate: complex, image: Block) -> None:
        if any(abs(estimate - other) <= 1e-4 * abs(estimate) for other in self._examined):
            return
        self._work += _NEWTON_COST
        root = refined(self._loop, estimate)
        if root is None or not root.offends:
            # Far from normal, Ritz values right of the axis may stand for nothing.
            self._examined.append(estimate)
            self._due = 1.5 * self._work
            return
        self._roots.append(root)
        assert root.vector is not None
        # For a multiple eigenvalue, Newton's method gives the same vector again, but the Ritz vector is new.
        exact = self._pencil.apply_E(root.vector)
        new = self._deflated(exact)
        new = new if self._rows.norm(new) > 1e-6 * self._rows.norm(exact) else image
        basis = orthonormal_basis(self._rows, self._deflated(side_by_side([new.real, new.imag])), drop=1e-6)
        self._marginal = side_by_side([self._marginal, basis])
        self._W, self._images.block[:] = self._deflated(self._W), self._deflated(self._images.block)


def _serves(held: list[complex], new: complex, spectrum: Spectrum) -> bool:
    """Whether one of the held shifts is near the new one, and no eigenvalue is known well enough to aim better."""
    known = 1e3 * spectrum.errors.min()
    return any(abs(new - old) < -_SAME_SHIFT * old.real and -old.real <= known for old in held)


def _partial_fractions(shifts: list[complex]) -> list[complex]:
    """The c_i in prod (M - conj(q_i)) inv(M + q_i) = 1 + sum c_i inv(M + q_i), over the shifts and their conjugates."""
    every = np.array([*shifts, *(shift.conjugate() for shift in shifts if shift.imag)])
    return [
        complex(-2 * q.real * np.prod((q + others.conj()) / (q - others)))
        for q, others in ((q, np.delete(every, index)) for index, q in enumerate(shifts))
    ]


def _ritz(gram: Array, products: Array, modulus: float) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues of M, their errors, their shares in W, and their vectors as mixes of the images; one of each pair.

    They come from the Cayley transform (M + modulus) inv(M - modulus), which is bounded however stiff M is.
    """
    EV, NV = (np.kron(np.eye(len(gram) // (2 * _PROBES)), np.eye(2 * _PROBES, _PROBES, -k)) for k in (0, _PROBES))
    X, Y = NV - modulus * EV, NV + modulus * EV
    lengths = np.sqrt(np.maximum(np.sum(X * (gram @ X), axis=0), 1e-300))
    squares, axes = np.linalg.eigh((X / lengths).T @ gram @ (X / lengths))
    kept = squares > 1e-12 * squares[-1]
    basis = axes[:, kept] / np.sqrt(squares[kept]) / lengths[:, None]
    X, Y = X @ basis, Y @ basis
    images, vectors = np.linalg.eig(X.T @ gram @ Y)
    residuals = Y @ vectors - X @ vectors * images
    errors = np.sqrt(abs(np.sum(residuals.conj() * (gram @ residuals), axis=0)))
    shares = np.linalg.norm(np.linalg.lstsq(vectors, X.T @ products, rcond=1e-8)[0], axis=1) ** 2 + 1e-300
    gaps = np.where(images == 1, -1e-16, images - 1) + 0j
    values = modulus * (images + 1) / gaps
    upper = values.imag >= 0
    shares = (shares * np.where(values.imag > 0, 2, 1))[upper]
    return values[upper], (2 * modulus * errors / abs(gaps) ** 2)[upper], shares / shares.sum(), X @ vectors[:, upper]
