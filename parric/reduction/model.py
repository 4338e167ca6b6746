"""The result of a reduction."""

from dataclasses import dataclass

from parric.arrays import Array, Comm


@dataclass(frozen=True, eq=False)
class Response:
    """Largest singular values at angular frequencies: of G, of Gr, and of the difference that the bound is for."""

    frequency: Array
    full: Array
    reduced: Array
    error: Array


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """x' = A x + B u, y = C x + D u, whole on every rank.

    A second-order model is M q'' + damping q' + K q = B u, y = Cp q + Cv q' + D u, and has None for A and C.
    Where a singular E makes G grow with s, the model has `M1` too, and adds M1 u' to y.

    singular_values: the characteristic values of the kind, largest first; the first `resolved` stand clear of noise
    error_bound: a bound on the norm that `error_bound_of` names; infinite if the equations were not solved
    allowance: the part of the bound that is estimated and not proved, for what the factors miss and for rounding
    stable, passive, contractive: checked on the reduced model; the last two are None unless the kind promises them
    converged: whether the equations were solved, the kind's promises hold, and an error bound asked for is met
    measured: the full model itself against the reduced one
    response: the same on a fine grid, where a large model is stood in for by its truncation of order `resolved`
    full_order: the number of states of the full model
    method, tol, residual, stability, steps: of the two solves; the worse of the two
    """

    A: Array | None
    B: Array
    C: Array | None
    D: Array
    singular_values: Array
    error_bound: float
    error_bound_of: str
    allowance: float
    kind: str
    converged: bool
    stable: bool
    measured: Response
    response: Response
    resolved: int
    full_order: int
    method: str
    residual: float
    stability: str
    steps: int
    tol: float | None = None
    passive: bool | None = None
    contractive: bool | None = None
    gamma: float | None = None
    seconds: float = 0.0
    fingerprint: str = ""
    comm: Comm = None
    M: Array | None = None
    damping: Array | None = None
    K: Array | None = None
    Cp: Array | None = None
    Cv: Array | None = None
    M1: Array | None = None

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def measured_error(self) -> float:
        """The largest error at the frequencies where the full model was evaluated: a lower bound on the norm."""
        return float(self.measured.error.max(initial=0.0))
