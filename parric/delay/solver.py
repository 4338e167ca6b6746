"""From a problem to its norm: the choice between the dense and the sparse path, stability, and the verdict."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array, RowSlice
from parric.delay.dense import DenseSystem, standard_form
from parric.delay.dense_norm import dense_norm
from parric.delay.dense_roots import dense_stability
from parric.delay.envelope import Band, peak_bands, root_bands
from parric.delay.result import HinfResult
from parric.delay.search import Search, Settings
from parric.delay.stability import Stability, offending
from parric.delay.windows import Tiling
from parric.errors import InputError, NoAnswerError, UnstableSystemError
from parric.linalg.ranks import on_root
from parric.problem.model import Problem

logger = logging.getLogger(__name__)

METHODS = ("auto", "dense", "sparse")
# Up to this many states, dense bounds narrow the frequency range, whichever path tests it.
_DENSE_BOUNDS = 300
# The orders of the operators that LAPACK takes: one window of many, the only one, and as a last resort.
_WINDOW_ORDER, _ONLY_ORDER, _LARGEST_ORDER = 700, 1600, 4000
_MOST_PEAKS = 20


def solve_hinf(problem: Problem, settings: Settings, method: str, linf: bool, group_size: int | None) -> HinfResult:
    """Collective. Raises UnstableSystemError, with what was reached, for an unstable system unless `linf`."""
    started, problem = time.perf_counter(), simplified(problem)
    comm, has_delays = problem.rows.comm, bool(problem.tau or problem.tau_D)
    small = method == "dense" or (method == "auto" and problem.n <= (_DENSE_BOUNDS if has_delays else _ONLY_ORDER // 2))
    # The dense system exists on rank 0 only.
    system: Any = _gathered(problem) if small else None
    if method == "auto" and small:
        order = on_root(comm, lambda: Tiling(system.hamiltonian(2 * system.feedthrough + 1)).order)
        method = "dense" if not has_delays or order <= _WINDOW_ORDER + 2 * problem.n else "sparse"

    def finish(path: str, stability: Stability, search: Search | None) -> HinfResult:
        return _result(path, stability, search, settings, linf, time.perf_counter() - started)

    def dense_path() -> HinfResult:
        stability = dense_stability(system, settings.max_shifts)
        _check(stability, linf, lambda frequencies: system.gain(frequencies), finish("dense", stability, None))
        return finish("dense", stability, dense_norm(system, stability.values, settings))

    if method == "dense":
        return on_root(comm, dense_path)

    from parric.delay.sparse import Team
    from parric.delay.sparse_norm import sparse_norm
    from parric.delay.sparse_roots import sparse_stability

    budget = settings.max_shifts or int(np.clip(2e6 / problem.n, 100, 400))
    last_resort = method == "auto" and not has_delays and 2 * problem.n <= _LARGEST_ORDER
    budget = min(budget, 40) if last_resort else budget

    def envelope(level: float) -> list[Band]:
        return on_root(comm, lambda: peak_bands(system, level, 2 / system.longest_delay))

    with Team(problem, group_size) as team:

        def gains(frequencies: Array) -> Array:
            return np.array(team.map(lambda copy, w: np.linalg.norm(copy.respond(w).G, 2), list(frequencies)))

        known = on_root(comm, lambda: _midsize_stability(system, settings)) if small else (False, ())
        stability = known if isinstance(known, Stability) else sparse_stability(team, budget, *known)
        if not (last_resort and stability.verdict == "unchecked"):
            _check(stability, linf, gains, finish("sparse", stability, None))
            search = sparse_norm(team, stability.values, settings, budget, envelope if small else None)
            if not (last_resort and search.reason):
                return finish("sparse", stability, search)
    logger.info("the sparse path could not certify a result; taking the dense one")
    system = _gathered(problem)
    return on_root(comm, dense_path)


def simplified(problem: Problem) -> Problem:
    """Collective. The same transfer function with distinct positive delays, no zero A_i, and a D."""
    missing = [name for name, block in (("B", problem.B), ("C", problem.Ct)) if block is None]
    if missing:
        where = f"{problem.source}: " if problem.source else ""
        raise InputError(f"{where}the H-infinity norm needs {' and '.join(missing)}")
    terms: dict[float, RowSlice] = {0.0: problem.A}
    for delay, part in zip(problem.tau, problem.delayed, strict=True):
        total = terms[delay] + part if delay in terms else part
        terms[delay] = total if scipy.sparse.issparse(total) else np.asarray(total)
    A = terms.pop(0.0)
    tau = tuple(delay for delay in sorted(terms) if not problem.rows.all(abs(terms[delay]).sum() == 0))
    D = np.zeros((problem.p, problem.m)) if problem.D is None else problem.D
    return replace(
        problem, A=A, delayed=tuple(terms[t] for t in tau), tau=tau, D=D, tau_D=problem.tau_D * bool(D.any())
    )


def _gathered(problem: Problem) -> Any:
    """The DenseSystem on rank 0, and None elsewhere."""
    from parric.problem.limits import check_memory

    rows, made = problem.rows, []
    on_root(rows.comm, lambda: check_memory(200 * problem.n**2, "the dense method"))
    parts: list[Any] = [None if M is None else rows.gather(M) for M in (problem.E, problem.B, problem.Ct, problem.A)]
    parts += [rows.gather(M) for M in problem.delayed]

    def make() -> None:
        arrays: list[Any] = [M.toarray() if scipy.sparse.issparse(M) else M for M in parts]
        E, B, Ct, *matrices = arrays
        assert problem.D is not None
        made.append(standard_form(E, matrices, problem.tau, B, Ct.T, problem.D, problem.tau_D))

    on_root(rows.comm, make)
    return made[0] if made else None


def _midsize_stability(system: DenseSystem, settings: Settings) -> Stability | tuple[bool, tuple[complex, ...]]:
    """The dense verdict if it is affordable; else whether a small gain proves stability, and where roots may be."""
    if Tiling(system.characteristic).order <= _ONLY_ORDER // 2:
        return dense_stability(system, settings.max_shifts)
    poles = system.undelayed_poles[system.undelayed_poles.imag >= 0]
    leading = complex(poles[np.argmax(poles.real)])
    return leading.real < 0 and not root_bands(system, 0.0), (leading + 1e-3 * abs(leading) + 1e-9 * system.speed,)


def _check(stability: Stability, linf: bool, gains: Callable[[Array], Array], reached: HinfResult) -> None:
    """Refuse an unstable system, or with `linf` one whose gain is unbounded at a root on the axis."""
    roots = offending(stability.roots)
    if roots and not linf:
        s = roots[0].value
        place = "in the right half-plane" if stability.verdict == "unstable" else "on the imaginary axis"
        text = f"{s.real:.10g}" + (f" +- {s.imag:.10g}j" if s.imag else "")
        message = f"the system is not stable: the characteristic root {text} lies {place}"
        raise UnstableSystemError(f"{message}; linf (--linf) gives the supremum over the frequencies anyway", reached)
    for root in roots:
        if root.value.real <= root.error:
            step = 1e3 * root.error + 1e-11 * abs(root.value) or 1e-12
            near, far = gains(root.value.imag + step * np.array([1, 100]))
            if near > 10 * far:
                message = (
                    f"the gain is unbounded: a pole lies on the imaginary axis at frequency {root.value.imag:.10g}"
                )
                raise NoAnswerError(message, replace(reached, frequency=root.value.imag, reason=message))


def _result(
    method: str, stability: Stability, search: Search | None, settings: Settings, linf: bool, seconds: float
) -> HinfResult:
    if search is None:
        nothing = np.zeros(0)
        search = Search([], np.nan, 0, 0.0, "the system is not stable", 0, nothing, nothing.reshape(0, 0))
    doubt = stability.reason if stability.verdict == "unchecked" and not linf else ""
    reason = "; ".join(filter(None, (doubt, search.reason)))
    # The limit at infinity is no peak unless it is the highest.
    peaks = [peak for k, peak in enumerate(search.peaks) if k == 0 or peak.frequency < np.inf][:_MOST_PEAKS]
    return HinfResult(
        norm=float(peaks[0].value) if peaks else np.inf,
        frequency=float(peaks[0].frequency) if peaks else np.nan,
        predicted=float(search.predicted),
        stability=stability.verdict,
        certified=not reason,
        certified_up_to=float(search.tested_up_to),
        reason=reason,
        roots=stability.values,
        peak_frequencies=np.array([peak.frequency for peak in peaks]),
        peak_values=np.array([peak.value for peak in peaks]),
        frequencies=search.frequencies,
        singular_values=search.singular_values,
        method=method,
        N=search.N,
        shifts=search.shifts,
        linf=linf,
        tol=settings.tol,
        seconds=seconds,
    )
