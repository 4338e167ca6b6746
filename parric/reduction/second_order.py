"""Reduced models that are structures again: Galerkin projections on the shapes that the balanced states have in common.

No formula in the Hankel values bounds their error. It is computed instead, as the norm of the difference from the
reference.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import InputError
from parric.linalg.blocks.tall import side_by_side
from parric.reduction.balancing import Balancing
from parric.reduction.kinds import certified_norm
from parric.reduction.small import gramian_factors
from parric.reduction.truncation import Truncation
from parric.system.dense import DenseSystem
from parric.system.scaling import per_second
from parric.system.structure.form import Structure
from parric.system.structure.surrogate import Surrogate


def require_structure(structure: Structure | None, B: Array | None) -> Structure:
    """Collective."""
    start = "a second-order model needs a structure M q'' + damping q' + K q = B u"
    if structure is None or B is None:
        raise InputError(f"{start} with a positive definite M, and this system is none")
    if not structure.symmetric:
        raise InputError(f"{start} with symmetric M and K, and these are not, whatever the units of the equations")
    if structure.rows.norm(structure.of_loads(B)[0]):
        raise InputError(f"{start}, but this B also acts on the equations that define the velocities")
    return structure


def spanning(surrogate: Surrogate, balancing: Balancing) -> None:
    """Collective. Make the surrogate hold the balanced states of factors that came by other means."""
    structure, (left, right) = surrogate.structure, balancing.bases()
    surrogate.space.add(side_by_side([structure.of_states(right)[0], structure.of_forces(left)]))
    surrogate.project()


class SecondOrderTruncation(Truncation):
    """An order is that of M. Nothing here communicates."""

    def __init__(self, surrogate: Surrogate, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._modes, self._system = surrogate.modes, surrogate.system
        self._largest = len(self._modes.K)

    @cached_property
    def _shapes(self) -> Array:
        """In the modes, most important first. Their strain energy measures them, since it sets a resonance's place."""
        system, frequencies, k = self._system, self._modes.frequencies[:, None], self._largest
        Zo, Zc = gramian_factors(system)
        if not (Zo.size and Zc.size):
            return np.eye(k)
        U, values, Vt = scipy.linalg.svd(Zo.T @ Zc)
        shapes = np.hstack([Zc[:k] @ Vt.T, frequencies * (Zo[k:] @ U)])
        shapes *= np.tile(values, 2) / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
        return scipy.linalg.svd(shapes, lapack_driver="gesvd")[0] / frequencies

    def _matrices(self, order: int) -> dict[str, Array]:
        """In the model's own modes, and the solvers' time."""
        modes, system, k = self._modes, self._system, self._largest
        V = np.linalg.qr(self._shapes[:, :order])[0]
        squares, rotation = np.linalg.eigh(V.T @ modes.K @ V)
        V = V @ rotation
        Cp, Cv = system.C[:, :k] * modes.frequencies @ V, system.C[:, k:] @ V
        return {"K": np.diag(squares), "damping": V.T @ modes.D @ V, "B": V.T @ system.B[k:], "Cp": Cp, "Cv": Cv}

    def _model(self, order: int) -> DenseSystem:
        K, damping, B, Cp, Cv = self._matrices(order).values()
        root = np.sqrt(np.maximum(abs(K.diagonal()), 1e-300))
        A = np.block([[0 * K, np.diag(root)], [-K / root, -damping]])
        return DenseSystem(A, np.vstack([0 * B, B]), np.hstack([Cp / root, Cv]), self._system.D)

    def _written(self, order: int) -> dict[str, Any]:
        rate, matrices = per_second(1.0), self._matrices(order)
        damping = matrices["damping"]
        if np.allclose(damping, damping.T, rtol=0, atol=1e-12 * abs(damping).max()):
            matrices["damping"] = (damping + damping.T) / 2
        powers = {"K": 2, "damping": 1, "B": 0.5, "Cp": 1.5, "Cv": 0.5}
        return {name: M * rate ** powers[name] for name, M in matrices.items()} | {
            "M": np.eye(order),
            "A": None,
            "C": None,
        }

    def _least_order(self, room: float) -> int:
        return _first(lambda order: self.fine.errors(self._model(order)).max() <= room, self._largest)

    def _theory(self, order: int, system: DenseSystem, error: float) -> float:
        reference = self._reference
        A, B = scipy.linalg.block_diag(reference.A, system.A), np.vstack([reference.B, system.B])
        difference = DenseSystem(A, B, np.hstack([reference.C, -system.C]), 0 * system.D)
        return 1.001 * certified_norm(difference, 1e-3) + float(self._tails[min(reference.n, len(self._values))])


def _first(holds: Callable[[int], bool], last: int) -> int:
    return next((order for order in range(1, last) if holds(order)), last)
