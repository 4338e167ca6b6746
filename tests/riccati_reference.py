"""The Riccati equation in plain dense NumPy and SciPy, to hold parric against."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M, float)


def general_form(A, B, C, E=None, D=None, Q=None, R=None, S=None, equation="lqr", dual=False, gamma=1.0, **_):
    """A, E, B, C'QC, R and S."""
    A, B, C = dense(A), dense(B), dense(C)
    E = np.eye(len(A)) if E is None else dense(E)
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    if dual:
        A, E, B, C, D = A.T, E.T, C.T, B.T, D.T
    if equation == "bounded-real":
        return A, E, B, C.T @ C, D.T @ D - gamma**2 * np.eye(B.shape[1]), C.T @ D
    if equation == "positive-real":
        return A, E, B, 0 * A, -(D + D.T), -C.T
    constant = C.T @ C if Q is None else C.T @ Q @ C
    if equation == "lyapunov":
        return A, E, B[:, :0], constant, np.eye(0), B[:, :0]
    return A, E, B, constant, np.eye(B.shape[1]) if R is None else R, 0 * B if S is None else S


def feedback(form, X):
    _, E, B, _, R, S = form
    return np.linalg.inv(R) @ (E.T @ X @ B + S).T


def relative_residual(form, X):
    A, E, _, constant, R, _ = form

    def left_side(X):
        K = feedback(form, X)
        return np.abs(np.linalg.eigvalsh(A.T @ X @ E + E.T @ X @ A + constant - K.T @ R @ K)).max()

    return left_side(X) / left_side(0 * X)


def stabilizing_solution(form):
    """From the ordered Schur form of the Hamiltonian of inv(E) A and inv(E) B."""
    A, E, B, constant, R, S = form
    inverse, n, weight = np.linalg.inv(E), len(A), np.linalg.inv(R)
    A, B = inverse @ (A - B @ weight @ S.T), inverse @ B
    H = np.block([[A, -B @ weight @ B.T], [S @ weight @ S.T - constant, -A.T]])
    T, U, stable = scipy.linalg.schur(H, sort="lhp")
    assert stable == n
    assert np.abs(T.diagonal()).min() > 1e-7
    return inverse.T @ U[n:, :n] @ np.linalg.inv(U[:n, :n]) @ inverse


def matrix_of(solution):
    whole = solution.gathered()
    return whole.Z @ whole.Z.T if whole.L is None else whole.L @ whole.D @ whole.L.T


def factored_residual(A, E, B, C, Z):
    """The relative residual of the LQR equation without any n by n matrix."""
    B, Ct = dense(B), dense(C).T
    EZ = Z if E is None else E.T @ Z
    k = Z.shape[1]
    R = np.linalg.qr(np.hstack([A.T @ Z, EZ, Ct, EZ @ (Z.T @ B)]), mode="r")
    middle = scipy.linalg.block_diag(np.kron([[0, 1], [1, 0]], np.eye(k)), np.eye(Ct.shape[1]), -np.eye(B.shape[1]))
    return np.linalg.norm(R @ middle @ R.T, 2) / np.linalg.norm(Ct, 2) ** 2


def distance(M, expected):
    return np.linalg.norm(M - expected) / np.linalg.norm(expected)


def diffusion(n, speed=0.0):
    """A stable tridiagonal matrix with eigenvalues from about -10 to -4 n^2."""
    return sp.diags([1 + speed / n, -2, 1 - speed / n], [-1, 0, 1], (n, n), format="csr") * float(n) ** 2
