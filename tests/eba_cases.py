"""Small problems for EBA, with dense references that share no code with it."""

import numpy as np
import scipy.linalg
import scipy.sparse


def diffusion(n, drift=0.3):
    return n * scipy.sparse.diags([1 + drift, -2.0, 1 - drift], [-1, 0, 1], shape=(n, n), format="csr")


def mass(n, kind):
    bands = {"definite": [1.0, 4.0, 1.0], "nonsymmetric": [0.4, 4.0, 1.5]}
    if kind in bands:
        return scipy.sparse.diags(bands[kind], [-1, 0, 1], shape=(n, n), format="csr") / 4
    return {"none": None, "diagonal": scipy.sparse.diags(np.geomspace(0.1, 10, n), format="csr")}[kind]


def inputs_and_outputs(n, m=2, p=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, m)), rng.standard_normal((p, n))


def dense(M, n):
    return np.eye(n) if M is None else M.toarray() if scipy.sparse.issparse(M) else np.asarray(M)


def matrix_of(solution):
    whole = solution.gathered()
    return whole.Z @ whole.Z.T if whole.L is None else whole.L @ whole.D @ whole.L.T


def reference(A, B, C, E=None, Q=None, R=None):
    """The stabilizing solution from the Schur form of the Hamiltonian; a Lyapunov equation has a B without columns."""
    n = A.shape[0]
    inverse = np.linalg.inv(dense(E, n))
    A, B = inverse @ dense(A, n), inverse @ B
    G, Q = B @ np.linalg.inv(dense(R, B.shape[1])) @ B.T, C.T @ dense(Q, len(C)) @ C
    vectors = scipy.linalg.schur(np.block([[A, -G], [-Q, -A.T]]), sort="lhp")[1]
    return inverse.T @ np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T) @ inverse


def factor_residual(A, B, C, E, Z):
    """The relative 2-norm of the LQR equation's left-hand side at X = Z Z'."""
    EZ, k = Z if E is None else E.T @ Z, Z.shape[1]
    R = np.linalg.qr(np.hstack([A.T @ Z, EZ, C.T]), mode="r")
    first, second, constant = R[:, :k], R[:, k : 2 * k], R[:, 2 * k :]
    gain = second @ (Z.T @ B)
    left = first @ second.T + second @ first.T + constant @ constant.T - gain @ gain.T
    return np.linalg.norm(left, 2) / np.linalg.norm(C, 2) ** 2


def relative_error(solution, exact):
    return np.linalg.norm(matrix_of(solution) - exact, 2) / np.linalg.norm(exact, 2)
