"""Structures in their usual first-order forms, and their responses by SciPy alone."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from fe_models import shuffled, steel_beam
from riccati_reference import dense

FORMS = ("plain", "stiffness", "mass", "companion", "divided")


class Structure(NamedTuple):
    M: object
    D: object
    K: object
    B: np.ndarray
    Cp: np.ndarray
    Cv: np.ndarray

    def first_order(self, form="plain", seed=0):
        """For the state [q; q'] in a random order, which is given too. `divided` needs a diagonal M."""
        M, D, K = map(sp.csr_matrix, self[:3])
        I, B = sp.eye(M.shape[0]), np.vstack([0 * self.B, self.B])
        N = {"stiffness": K, "mass": M}.get(form, I)
        A, E = sp.bmat([[None, N], [-K, -D]]), sp.block_diag([N, M])
        if form == "companion":
            A, E, B = sp.block_diag([-K, M]), sp.bmat([[D, M], [M, None]]), np.vstack([self.B, 0 * self.B])
        if form == "divided":
            inverse = sp.diags(1 / E.diagonal())
            A, E, B = inverse @ A, sp.eye(len(B)), inverse @ B
        return shuffled({"A": A, "E": E, "B": B, "C": np.hstack([self.Cp, self.Cv])}, seed)

    def modal(self):
        """A, B and C for the state [w q; q'] of the undamped modes, and the map from [q; q'] to it."""
        M, D, K = map(dense, self[:3])
        shapes = scipy.linalg.eigh(K + K.T, M)[1]
        D, K = shapes.T @ D @ shapes, shapes.T @ K @ shapes
        w = np.sqrt(np.maximum(abs(K.diagonal()), 1e-9 * K.max()))
        A, B = np.block([[0 * K, np.diag(w)], [-K / w, -D]]), np.vstack([0 * self.B, shapes.T @ self.B])
        C = np.hstack([self.Cp @ shapes / w, self.Cv @ shapes])
        return A, B, C, scipy.linalg.block_diag(w[:, None] * shapes.T @ M, shapes.T @ M)

    def response(self, frequencies):
        M, D, K = map(dense, self[:3])
        return np.array(
            [(self.Cp + s * self.Cv) @ np.linalg.solve(K + s * D + s * s * M, self.B) for s in 1j * frequencies]
        )

    def grid(self):
        poles = np.linalg.eigvals(self.modal()[0])
        wide = np.geomspace(abs(poles).min() / 10, 10 * abs(poles).max(), 100)
        return np.unique([0, *wide, *poles.imag[poles.imag > 0]])

    def norm(self):
        """A lower bound, from the highest samples refined."""
        grid = self.grid()
        gains = np.linalg.norm(self.response(grid), 2, axis=(1, 2))

        def refined(k):
            around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            found = scipy.optimize.minimize_scalar(
                lambda w: -np.linalg.norm(self.response(np.array([w]))[0], 2),
                bounds=around,
                options={"xatol": 1e-11 * around[1]},
            )
            return max(-found.fun, gains[k])

        return max(map(refined, np.argsort(-gains)[:3]))

    def hankel_values(self):
        A, B, C, _ = self.modal()
        P, Q = (scipy.linalg.solve_continuous_lyapunov(*terms) for terms in ((A, -B @ B.T), (A.T, -C.T @ C)))
        return np.sort(np.sqrt(abs(np.linalg.eigvals(P @ Q))))[::-1]


def beam(along=8, lumped=False, clamped=True, velocities=0.0, alpha=5.0, beta=1e-5):
    """Steel, by scikit-fem: two point forces at the tip, and a point sensor there and one half way."""
    M, K, fixed = steel_beam(along, 2)
    free = ~fixed | (not clamped)
    M, K = (sp.csr_matrix(part)[free][:, free] for part in (M, K))
    M = sp.diags(M @ np.ones(M.shape[0])) if lumped else M
    points = np.eye(M.shape[0])
    Cp = points[[-1, 3 * (len(points) // 6) + 1]]
    return Structure(M, alpha * M + beta * K, K, points[:, [-4, -8]], Cp, velocities * Cp[::-1])


def with_dampers(structure, alone=False):
    """Three of them to the ground, which no mode shape fits."""
    values = np.zeros(len(structure.B))
    values[[-1, -17, -32]] = 300.0
    return structure._replace(D=sp.diags(values) + (not alone) * structure.D)


def spinning(structure, rate=40.0):
    turn = sp.kron(sp.eye(len(structure.B) // 3), [[0, 0, 0], [0, 0, 1], [0, -1, 0]])
    return structure._replace(D=structure.D + rate * (structure.M @ turn + turn @ structure.M))


def random_structure(seed):
    """Springs between masses over four decades, with some kind of definite damping and of outputs."""
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(20, 70), rng.integers(1, 4), rng.integers(1, 4)

    def springs():
        links = (
            sp.eye(n) - sp.eye(n, k=1)
            if rng.random() < 0.5
            else sp.eye(n) - sp.random(n, n, 2 / n, random_state=rng) / 4
        )
        return links.T @ sp.diags(10 ** rng.uniform(0, rng.uniform(0, 4), n)) @ links

    def ports(count):
        return np.eye(n)[rng.integers(n, size=count)] if rng.random() < 0.7 else rng.standard_normal((count, n))

    M, K = sp.diags(10 ** rng.uniform(-rng.uniform(0, 3), 0, n)), springs()
    squares = scipy.linalg.eigvalsh(dense(K), dense(M))
    ratio, low, high = 10 ** rng.uniform(-3, 0.5), *np.sqrt(squares[[0, -1]])
    D = ratio * (rng.choice([0.1, 1]) * low * M + rng.choice([0, 1 / low, 1 / high]) * K)
    D = D + (rng.random() < 0.4) * ratio * springs() / high
    mass, rate = 10 ** rng.uniform(-4, 4, 2)
    Cp, Cv = (weight * ports(p) for weight in rng.permutation([1, rng.choice([0, 1])]))
    return Structure(mass * M, mass * rate * D, mass * rate**2 * K, ports(m).T, Cp, Cv / (rate * low))
