"""The discretized operators of a large system, shifted and inverted through solves of order n.

The mesh discretizes the pencil centred on the shift, so it is accurate around every shift. A vector holds x and its
history on the mesh: (mesh size + 1) n numbers. But every history that the inverse produces is a combination of earlier
x, so a vector is stored as coordinates in an orthonormal basis that grows by one column a step.
"""

import numpy as np

from parric.arrays import Array, Block
from parric.hinf.mesh import Mesh
from parric.hinf.sparse.team import Response, SparseSystem
from parric.linalg.profile import phase


class _History:
    """A state with its past (sign 1), or an adjoint state with its future (sign -1).

    Coordinates have one row for each column of the basis, and one column for each point of the mesh.
    """

    def __init__(self, system: SparseSystem, mesh: Mesh | None, shift: complex, sign: int, seed: int) -> None:
        self._system, self._sign = system, sign
        self.width = 1 if mesh is None else mesh.size + 1
        self._integration = np.zeros((0, 0)) if mesh is None else np.linalg.inv(mesh.dynamics)
        # The right-hand side takes E times the present and each A_i times the integrated history.
        self._coefficients = system.coefficients(shift)
        self._coefficients[:2] = 1, 0
        self._mixes = np.zeros((self.width, len(system.terms)))
        self._mixes[0, 0] = 1
        if mesh is None:
            self._coefficients[2:] = 0
        else:
            for k, delay in enumerate(system.tau):
                self._mixes[1:, 2 + k] = mesh.interpolation(delay)[1:] @ self._integration
        self._basis, self._columns = np.empty((system.rows.count, 48), complex, order="F"), 0
        self._coordinates(system.rows.random(2, seed) @ np.array([[1], [1j]]), 1)

    def right_side(self, coordinates: Array) -> Block:
        """Delta, or its adjoint, times the new state, apart from what the inputs add."""
        mixed, basis = coordinates[: self._columns] @ self._mixes, self._basis[:, : self._columns]
        by_term = [(basis @ mixed[:, k])[:, None] if c else basis[:, :1] for k, c in enumerate(self._coefficients)]
        return -self._sign * self._system.combine(self._coefficients, by_term, adjoint=self._sign < 0)

    def advance(self, coordinates: Array, state: Block) -> Array:
        """The coordinates of the new state with its history."""
        result = np.zeros_like(coordinates)
        result[:, 1:] = self._sign * coordinates[:, 1:] @ self._integration.T
        return result + self._coordinates(state, len(coordinates))[:, None]

    @phase("orthogonalization")
    def _coordinates(self, state: Block, length: int) -> Array:
        rows, basis = self._system.rows, self._basis[:, : self._columns]
        rest, coordinates, size = state[:, 0], np.zeros(length, complex), rows.norm(state)
        for _ in range(2):
            along = rows.sum(rest.conj() @ basis).conj()
            rest = rest - basis @ along
            coordinates[: self._columns] += along
        remainder = rows.norm(rest)
        if self._columns < min(rows.n, length) and remainder > 1e-15 * size:
            if self._columns == self._basis.shape[1]:
                self._basis = np.asfortranarray(np.hstack([basis, basis]))
            self._basis[:, self._columns], coordinates[self._columns] = rest / remainder, remainder
            self._columns += 1
        return coordinates


def _random(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((count, 2)) @ np.array([1, 1j])


class RootInverse:
    """inv(L - shift), for the operator L whose eigenvalues are the characteristic roots."""

    def __init__(self, system: SparseSystem, mesh: Mesh | None, shift: complex, seed: int) -> None:
        system.factor(system.coefficients(shift))
        self._solve, self._past = system.factorization.solve, _History(system, mesh, shift, 1, seed)
        self._seed, self.dimension = seed, system.rows.n * self._past.width

    def start(self, steps: int) -> Array:
        """A random vector, with room for this many steps."""
        return np.append(_random(self._past.width, self._seed), np.zeros(steps * self._past.width))

    def apply(self, vector: Array) -> Array:
        coordinates = vector.reshape(-1, self._past.width)
        return self._past.advance(coordinates, self._solve(self._past.right_side(coordinates))).ravel()


class LevelInverse:
    """inv(L - j frequency), for the operator of Theorem 2.3. Without a mesh, terms with a delay are left out.

    H_N is block diagonal in Delta and its adjoint, and coupled through the inputs u and outputs v that satisfy
    G u = level v and G' v = level u. With a delay on D, u has a past and v a future, which stand first in a vector.
    """

    def __init__(self, system: SparseSystem, mesh: Mesh | None, frequency: float, level: float, seed: int) -> None:
        self._system, self._seed = system, seed
        self.response: Response = system.respond(frequency, delays=mesh is not None)
        G, rows = self.response.G, system.rows
        p, m = G.shape
        self._coupling = np.block([[-G, level * np.eye(p)], [level * np.eye(m), -G.conj().T]])
        # Scaling x against y leaves the eigenvalues alone, and keeps the operator's norm small.
        self._balance = np.sqrt((rows.norm(self.response.Y) or 1.0) / (rows.norm(self.response.X) or 1.0))
        self._signal_scale = (rows.norm(self.response.X) or 1.0) * self._balance
        state_mesh = mesh if len(system.tau) else None
        self._past = _History(system, state_mesh, 1j * frequency, 1, 2 * seed)
        self._future = _History(system, state_mesh, 1j * frequency, -1, 2 * seed + 1)
        self._integration, self._lag = np.zeros((0, 0)), np.zeros(0)
        if mesh is not None and system.tau_D:
            self._integration, self._lag = np.linalg.inv(mesh.dynamics), mesh.interpolation(system.tau_D)[1:]
        self._direct = system.direct(frequency)
        self._signals, self._row = len(self._lag) * (m + p), 2 * self._past.width
        self.dimension = self._signals + rows.n * self._row

    def start(self, steps: int) -> Array:
        """A random vector, with room for this many steps."""
        return self.with_room(_random(self._signals + self._row, self._seed), steps)

    def with_room(self, vector: Array, steps: int) -> Array:
        return np.append(vector, np.zeros(steps * self._row))

    def apply(self, vector: Array) -> Array:
        system, rows, balance = self._system, self._system.rows, self._balance
        p, m = self._direct.shape
        signals = self._integration @ vector[: self._signals].reshape(len(self._lag), m + p) / self._signal_scale
        signals[:, m:] *= -1
        past, future = np.split(vector[self._signals :].reshape(-1, self._row), 2, axis=1)
        x, y = system.solve_factored(self._past.right_side(past) / balance, self._future.right_side(future) * balance)
        lagged = self._lag @ signals
        right = rows.sum(np.vstack([system.Ct.T @ x, system.B.T @ y]))[:, 0]
        right += np.append(self._direct @ lagged[:m], self._direct.conj().T @ lagged[m:])
        ports = np.linalg.solve(self._coupling, right)
        x, y = x + self.response.X @ ports[:m, None], y + self.response.Y @ ports[m:, None]
        states = np.hstack([self._past.advance(past, x * balance), self._future.advance(future, y / balance)])
        return np.append((signals + ports) * self._signal_scale, states)
