"""The leading Hankel singular values of the SLICOT circuits in 256-bit arithmetic, without parric.

python scripts/reproduce/circuit_hankel_values.py peec|MNA_1

Needs python-flint and the public data, and takes up to three minutes.
"""

import os
import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from flint import acb_mat, arb_mat, ctx

# The file, a frequency sigma, and a number in the gap between the finite and the infinite eigenvalues of M below.
CIRCUITS = {"peec": ("descriptor/peec.mat", 1.0, 1e-11), "MNA_1": ("models/MNA_1.mat", 1e12, 1e-6)}


def exact(matrix: np.ndarray) -> arb_mat:
    return arb_mat(scipy.sparse.csr_matrix(matrix).toarray().astype(float).tolist())


def product(first: arb_mat, *others: arb_mat) -> arb_mat:
    return (first * product(*others)).mid() if others else first


def solve(matrix: arb_mat, right: arb_mat) -> arb_mat:
    return matrix.solve(right, algorithm="approx").mid()


def finite_projector(M: arb_mat, gap: float) -> arb_mat:
    P = solve(M + exact(gap * np.eye(M.nrows())), M)
    P = product(P, P)
    while abs(float((P - (square := product(P, P))).trace())) > 1e-35:
        P = (square * 3 - product(square, P) * 2).mid()
    return P


def hankel_values(file: dict, sigma: float, gap: float) -> list[float]:
    """With M = sigma inv(sigma E - A) E, the Cayley transform of the system has the matrix I - 2M."""
    A, E, B, C = (exact(file.get(name, file["B"].T)) for name in "AEBC")
    M, b, random = solve(E * sigma - A, E * sigma), solve(E * sigma - A, B), np.random.default_rng(0).standard_normal
    P = finite_projector(M, gap)
    n, order = P.nrows(), round(float(P.trace()))
    V, W = product(P, exact(random((n, order)))), exact(random((order, n)))
    M, b = solve(product(W, V), product(W, M, V)), solve(product(W, V), product(W, P, b))
    F, c = (exact(np.eye(order)) - M * 2).mid(), product(C, V, M) * 2
    X, Y = product(b, b.transpose()), product(c.transpose(), c)
    while max(abs(float(entry)) for entry in F.entries()) > 1e-30:
        X, Y, F = X + product(F, X, F.transpose()), Y + product(F.transpose(), Y, F), product(F, F)
    U = product(*[X, Y] * 8, exact(random((order, 24))))
    small = solve(product(U.transpose(), Y, U), product(U.transpose(), Y, X, Y, U))
    return sorted((float(abs(value)) ** 0.5 for value in acb_mat(small).eig(algorithm="approx")), reverse=True)[:6]


if __name__ == "__main__":
    ctx.prec = 256
    name, *numbers = CIRCUITS[sys.argv[1]]
    print(*hankel_values(scipy.io.loadmat(Path(os.environ["PARRIC_TEST_DATA"]) / name), *numbers))
