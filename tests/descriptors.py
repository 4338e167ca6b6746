"""Systems with a singular E, and their finite parts by dense eliminations in SciPy."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem
from riccati_reference import dense, feedback, general_form, stabilizing_solution
from skfem.helpers import ddot, div, dot, grad


def response(matrices, s):
    A, E, B, C = (dense(matrices[name]) for name in "AEBC")
    return C @ np.linalg.solve(s * E - A, B) + matrices.get("D", 0)


def eliminated(matrices):
    """For index 1 or a flow: x = T z + F u with Ef z' = Af z + Bf u. Gives those, and the map from x to z."""
    A, E, B = (dense(matrices[name]) for name in "AEB")
    rows, columns = E.any(axis=1), E.any(axis=0)
    A11, A12, A21, A22 = (A[np.ix_(a, b)] for a in (rows, ~rows) for b in (columns, ~columns))
    E11, B1, B2, size = E[np.ix_(rows, columns)], B[rows], B[~rows], columns.sum()
    if A22.any():
        basis = test = np.eye(size)
        other, given = np.linalg.solve(A22, -A21), np.linalg.solve(A22, -B2)
        Af, Bf, driven = A11 + A12 @ other, B1 + A12 @ given, np.zeros((size, B.shape[1]))
    else:
        basis, test = scipy.linalg.null_space(A21), scipy.linalg.null_space(A12.T)
        gradients = np.linalg.solve(E11, A12)
        driven = gradients @ np.linalg.solve(A21 @ gradients, -B2)
        Af, Bf = test.T @ A11 @ basis, test.T @ (B1 + A11 @ driven)
        # The pressure, but for its part in u'.
        pressure = np.linalg.solve(A21 @ gradients, -A21 @ np.linalg.inv(E11))
        other, given = pressure @ A11 @ basis, pressure @ (B1 + A11 @ driven)
    Ef, T, F = test.T @ E11 @ basis, np.zeros((len(A), basis.shape[1])), np.zeros(B.shape)
    T[columns], T[~columns], F[columns], F[~columns] = basis, other, driven, given
    back = np.zeros(T.shape[::-1])
    back[:, columns] = np.linalg.solve(Ef, test.T @ E11)
    return {"A": Af, "E": Ef, "B": Bf, "C": matrices["C"] @ T, "D": matrices["C"] @ F}, back


def optimal_feedback(matrices, dual=False):
    """For the cost |Cx|^2 + |u|^2."""
    if dual:
        matrices = {name: matrices[other].T for name, other in zip("AEBC", "AECB", strict=True)}
    finite, back = eliminated(matrices)
    D = finite.pop("D")
    form = general_form(**finite, S=finite["C"].T @ D, R=np.eye(D.shape[1]) + D.T @ D)
    return feedback(form, stabilizing_solution(form)) @ back


def hankel_values(matrices):
    finite, _ = eliminated(matrices)
    P, Q = (stabilizing_solution(general_form(**finite, equation="lyapunov", dual=dual)) for dual in (True, False))
    return np.sort(np.sqrt(abs(np.linalg.eigvals(P @ finite["E"].T @ Q @ finite["E"]))))[::-1]


def water_channel(cells=4, closed=False, inflow=False, gauge=False):
    """Water in a duct of 2 cm by 1 cm, by Taylor-Hood elements of scikit-fem: point forces in N/m, and point sensors.

    `inflow` adds a source to the first input, and `gauge` a pressure to the second output.
    """
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.02, 2 * cells + 1), np.linspace(0, 0.01, cells + 1))
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    M = skfem.BilinearForm(lambda u, v, _: 1e3 * dot(u, v)).assemble(velocity)
    K = skfem.BilinearForm(lambda u, v, _: 1e-3 * ddot(grad(u), grad(v)) + 0.5 * dot(grad(u)[:, 0], v)).assemble(
        velocity
    )
    G = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)
    x, y = velocity.doflocs
    free = np.flatnonzero(~((x == 0) | (y == 0) | np.isclose(y, 0.01) | (closed & np.isclose(x, 0.02))))
    M, K, G = M[free][:, free], K[free][:, free], G[:, free]
    points = np.eye(len(free) + pressure.N)
    B, C = points[:, [len(free) // 3, len(free) // 2 + 1]], points[[len(free) // 4, 2 * len(free) // 3]]
    B[-5, 0], C[1, -7] = 1e-3 * inflow, gauge
    return {"A": sp.bmat([[-K, G.T], [G, None]], "csr"), "E": sp.block_diag([M, 0 * G @ G.T], "csr"), "B": B, "C": C}


def grid(n=60, seed=0, lift=0.0):
    """Oscillators on a network that has no dynamics. Inputs and outputs touch the network too."""
    rng = np.random.default_rng(seed)
    own = sp.block_diag(
        [[[lift * (k == 0) - 0.3, w], [-w, lift * (k == 0) - 0.3]] for k, w in enumerate(rng.uniform(1, 5, n // 2))]
    )
    links, network = (
        0.2 * sp.eye(n, 2 * n, format="csr")[:, rng.permutation(2 * n)],
        sp.diags([1.0, -3, 1], [-1, 0, 1], (2 * n, 2 * n)),
    )
    A, E = sp.bmat([[own, links], [links.T, network]], "csr"), sp.diags(np.repeat([1.0, 0], [n, 2 * n]), format="csr")
    return {"A": A, "E": E, "B": rng.standard_normal((3 * n, 2)) / 8, "C": rng.standard_normal((3, 3 * n)) / 8}


def circuit(n=30, port_capacitor=True):
    """An RLC ladder by modified nodal analysis, driven by a voltage source, in F, H and ohm. The output is its current.

    One capacitor floats between two nodes that have no other, which sparsity does not show.
    """
    chain = (sp.eye(n) - sp.eye(n, k=-1)).toarray()[:, :-1]
    C, G = 1e-12 * np.diag(1.0 + np.arange(n) % 3), 1e-3 * np.eye(n)
    C[0, 0], C[4:6, 4:6] = 2e-12 * port_capacitor, 1e-12 * np.array([[1, -1], [-1, 1]])
    source, inductors = np.eye(n, 1), np.eye(n - 1)
    A = np.block(
        [
            [-G, -chain, source],
            [chain.T, -20 * inductors, 0 * chain[:1].T],
            [-source.T, 0 * chain[:1], np.zeros((1, 1))],
        ]
    )
    E, B = scipy.linalg.block_diag(C, 1e-9 * inductors, 0), np.eye(2 * n, 1, 1 - 2 * n)
    return {"A": sp.csr_matrix(A), "E": sp.csr_matrix(E), "B": B, "C": B.T}
