"""The pole q of the solves with A + qE.

For eigenvalues of moduli from a to b, the solves take about sqrt(|q| / a) steps a digit at the low end, and solves
and products together about (b / |q|)^(1/4) at the high end. These balance at |q| = a^(2/3) b^(1/3). The steps then
grow as the sixth root of b / a, and with the paper's q = 0 as the fourth.
"""

import contextlib

import numpy as np

from parric.arrays import Array
from parric.linalg.blocks.tall import Columns
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.riccati.eba.projected import Projected
from parric.riccati.eba.space import Space

_ARNOLDI_STEPS = 16
# The ratio between neighbouring candidates for a pole.
_SPACING = 2.5


@phase("shifts")
def first_pole(space: Space) -> float:
    """Collective. The balanced pole, with a and b from a few Arnoldi steps, which need no factorization."""
    rows = space.rows
    basis, H = Columns(rows.count), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    vector = space.metric.solve_roughly(space.defect.residual.L[:, :1])
    length = rows.norm(vector)
    for step in range(_ARNOLDI_STEPS):
        basis.append(vector / length)
        vector = space.metric.solve_roughly(space.apply(basis.block[:, step:]))
        H[: step + 1, step] = rows.inner(basis.block, vector)[:, 0]
        vector = vector - basis.block @ H[: step + 1, step, None]
        H[step + 1, step] = length = rows.norm(vector)
        if not length > 1e-8 * abs(H).max():
            break
    return on_root(rows.comm, lambda: _balanced_pole(H[: basis.width + 1, : basis.width]))


def _balanced_pole(H: Array) -> float:
    values, vectors = np.linalg.eig(np.nan_to_num(H[:-1]))
    moduli, residuals = abs(values), abs(H[-1] @ vectors)
    nonzero = moduli > 1e-13 * moduli.max()
    if not nonzero.any():
        return -1.0
    # A Ritz value that has not settled lies above the eigenvalues it stands for, and too large a pole costs most.
    least = (moduli[nonzero] ** 2 / (moduli + residuals)[nonzero]).min()
    return -float(least ** (2 / 3) * moduli.max() ** (1 / 3))


@phase("shifts")
def next_pole(space: Space, Y: Array, pole: float) -> float:
    """Collective. The q at which the space solves the shifted closed loop worst (after Druskin and Simoncini).

    `Y` is the last projected solution, and `pole` is kept if there is no candidate.
    """
    coupling = space.T[space.order :, : space.order]
    return on_root(space.rows.comm, lambda: _worst_solved(space.projected(), coupling, Y, pole))


def _worst_solved(projected: Projected, coupling: Array, Y: Array, pole: float) -> float:
    T, B, worst = projected.T.copy(), projected.B, 0.0
    T[: len(Y)] -= Y @ B[: len(Y)] @ projected.R_inverse @ B.T
    with contextlib.suppress(np.linalg.LinAlgError):
        greatest = float(np.linalg.norm(projected.T, 1))
        least = max(1 / float(np.linalg.norm(np.linalg.inv(T))), 1e-13 * greatest)
        for size in least * _SPACING ** np.arange(0.5, np.log(max(greatest / least, 1)) / np.log(_SPACING)):
            residual = np.linalg.norm(coupling @ np.linalg.solve(T - size * np.eye(len(T)), projected.W))
            if residual > worst:
                worst, pole = float(residual), -float(size)
    return pole
