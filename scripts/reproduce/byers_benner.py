"""Table 1 and Examples 2 and 3 of Byers and Benner, "A structure-preserving method for generalized algebraic
Riccati equations based on pencil arithmetic" (2003), as Markdown tables."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import NotConvergedError
from parric.riccati.dense.solver import solve_dense
from parric.riccati.dense.subspace import backward_error, sign_newton, stable_subspace

# Powers of ten for QZ, sign-Newton and inverse-free, by p.
PAPER_FORWARD = [(15, 15, 15), (13, 12, 13), (9, 9, 10), (7, 7, 8), (5, 3, 7), (4, 1, 5), (3, 1, 4)]
PAPER_BACKWARD = [(15, 15, 15), (15, 13, 14), (15, 10, 11), (15, 8, 9), (15, 5, 8), (15, 3, 7), None]


def example_1(p: int) -> tuple[Array, Array, Array]:
    """Z, Y and an orthonormal basis of the stable subspace, which is found in rational arithmetic."""
    I, shift, K = np.eye(10, dtype=int), np.eye(10, k=1, dtype=int), np.diag([1] + 9 * [0])
    Z = np.block([[I - 2 * K, K], [I - K, 2 * K - I]])
    B = I / p + shift
    B_inverse = p * sum(np.linalg.matrix_power(-p * shift, k) for k in range(10))
    # The eigenvalues are p and -p, and the tenth power leaves nothing of the subspace of p.
    unstable_to_zero = scipy.linalg.block_diag(B_inverse, B_inverse.T) @ Z - p * np.eye(20, dtype=int)
    orthogonal: list[Array] = []
    for column in np.linalg.matrix_power(unstable_to_zero.astype(object), 10).T:
        for earlier in orthogonal:
            column = column - earlier * Fraction(earlier @ column, earlier @ earlier)
        if column.any():
            orthogonal.append(column)
    basis = np.array(orthogonal, dtype=float).T
    U = scipy.linalg.block_diag(I - 0.2, I - 0.2)
    return U @ Z @ U, U @ scipy.linalg.block_diag(B, B.T) @ U, U @ basis / np.linalg.norm(basis, axis=0)


def example_2(n: int = 200) -> tuple[Array, Array, Array, Array]:
    """A, G, Q and E of CAREX 4.2: heat flow on (0, 1) in linear elements, heated and measured on (0.2, 0.3)."""
    h, neighbours = 1 / (n + 1), np.eye(n, k=1) + np.eye(n, k=-1)

    def hat_integrals(end: float) -> Array:
        t = np.clip(end / h - np.arange(1, n + 1), -1, 1)
        return h * (0.5 + t - t * np.abs(t) / 2)

    b = hat_integrals(0.3) - hat_integrals(0.2)
    return 0.01 / h * (neighbours - 2 * np.eye(n)), np.outer(b, b), np.outer(b, b), h / 6 * (neighbours + 4 * np.eye(n))


def example_3(masses: int = 30) -> tuple[Array, Array, Array, Array]:
    """A, G, Q and E of CAREX 4.3: a chain of masses, springs and dampers, pushed at both ends."""
    I = np.eye(masses)
    stretches = np.diff(I, axis=0)
    A = np.block([[0 * I, I], [-stretches.T @ stretches, -4 * I]])
    B = np.eye(2 * masses)[:, [masses, -1]] * [1, -1]
    return A, B @ B.T, np.eye(2 * masses), scipy.linalg.block_diag(I, 4 * I)


def by_qz(Z: Array, Y: Array) -> tuple[Array, int | None]:
    return scipy.linalg.ordqz(Z, Y, sort="lhp")[-1][:, : len(Z) // 2], None


def by_iteration(function: Callable) -> Callable[[Array, Array], tuple[Array, int | None]]:
    def run(Z: Array, Y: Array) -> tuple[Array, int | None]:
        try:
            found = function(Z, Y, max_steps=50)
        except NotConvergedError as error:
            found = error.result
        return found.basis, found.steps

    return run


METHODS = {"QZ": by_qz, "sign-Newton": by_iteration(sign_newton), "inverse-free": by_iteration(stable_subspace)}


def table_1_row(p: int) -> tuple[list[float], list[float]]:
    """The forward and the backward errors of the three methods."""
    Z, Y, exact = example_1(p)
    bases = [method(Z, Y)[0] for method in METHODS.values()]
    forward = [float(np.linalg.norm(V @ V.T - exact @ exact.T)) for V in bases]
    return forward, [backward_error(Z, Y, V) for V in bases]


def residuals(A: Array, G: Array, Q: Array, E: Array) -> dict[str, tuple[float, int | None]]:
    """The Frobenius norm of the residual and the step count, for each bare method and for parric's solver."""
    n, solutions = len(A), {}
    for name, method in METHODS.items():
        basis, steps = method(np.block([[A, G], [Q, -A.T]]), scipy.linalg.block_diag(E, E.T))
        X = -np.linalg.solve((E @ basis[:n]).T, basis[n:].T)
        solutions[name] = (X + X.T) / 2, steps
    refined = solve_dense(A, G, Q, E, method="sign")
    solutions["`--method sign`"] = refined.X, refined.steps
    return {
        name: (float(np.linalg.norm(Q + A.T @ X @ E + E.T @ X @ A - E.T @ X @ G @ X @ E)), steps)
        for name, (X, steps) in solutions.items()
    }


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, len(header) * ["---"], *rows):
        print("|", " | ".join(cells), "|")
    print()


def main() -> None:
    rows = []
    for p, papers in enumerate(zip(PAPER_FORWARD, PAPER_BACKWARD, strict=True), start=1):
        rows.append([str(p)])
        for ours, paper in zip(table_1_row(p), papers, strict=True):
            rows[-1] += [f"{error:.0e}" + (f" (1e-{paper[k]:02})" if paper else "") for k, error in enumerate(ours)]
    print("Table 1, with the paper's figures in brackets\n")
    print_table(["p", *(f"{kind}, {name}" for kind in ("forward", "backward") for name in METHODS)], rows)
    results = {"Example 2": residuals(*example_2()), "Example 3": residuals(*example_3())}
    print("Residuals, and steps\n")
    print_table(
        ["", *results["Example 2"]],
        [
            [example, *(f"{size:.1e}" + (f", {steps}" if steps else "") for size, steps in found.values())]
            for example, found in results.items()
        ],
    )


if __name__ == "__main__":
    main()
