"""The pole q of the solves with A + qE.

For eigenvalues of moduli from a to b, the solves take about sqrt(|q| / a) steps a digit at the low end, and solves and
products together about (b / |q|)^(1/4) at the high end. The two balance at |q| = a^(2/3) b^(1/3): the steps then grow as the
sixth root of b / a, and with the paper's q = 0 as the fourth.
"""

import numpy as np

from parric.arrays import Array
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.tall import Columns
from parric.riccati.eba.space import Space

_ARNOLDI_STEPS = 20


@phase("shifts")
def first_pole(space: Space) -> float:
    """Collective. From a few Arnoldi steps with one vector, which need no factorization."""
    rows, front = space.rows, space.front
    basis, H = Columns(rows.count), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    vector = space.metric.solve_roughly(space.defect.residual.L[:, :1]) if not space.order else front[:, :1]
    length = rows.norm(vector)
    for step in range(_ARNOLDI_STEPS):
        basis.append(vector / length)
        vector = space.metric.solve_roughly(space.apply(basis.block[:, step:]))
        H[: step + 1, step] = rows.inner(basis.block, vector)[:, 0]
        vector = vector - basis.block @ H[: step + 1, step, None]
        H[step + 1, step] = length = rows.norm(vector)
        if not length > 1e-8 * abs(H).max():
            break
    return on_root(rows.comm, lambda: best_pole(*modulus_range(H[: basis.width, : basis.width])))


def modulus_range(T: Array) -> tuple[float, float]:
    """The least and the greatest modulus of the eigenvalues, without those that are zero to rounding."""
    moduli = abs(np.linalg.eigvals(np.nan_to_num(T)))
    moduli = moduli[moduli > 1e-13 * moduli.max()]
    return (float(moduli.min()), float(moduli.max())) if len(moduli) else (1.0, 1.0)


def best_pole(least: float, greatest: float) -> float:
    return -(least ** (2 / 3)) * greatest ** (1 / 3)
