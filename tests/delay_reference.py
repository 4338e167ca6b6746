"""Delay systems as keyword arguments of hinf_norm, and answers for them that share no code with parric."""

import numpy as np
import scipy.linalg
import scipy.special


def gain(system, frequencies):
    s = 1j * np.atleast_1d(frequencies)[:, None, None]
    A, B, C = (np.atleast_2d(system[name]) for name in "ABC")
    matrices = s * system.get("E", np.eye(len(A))) - A
    for M, delay in zip(system.get("delayed", []), system.get("tau", []), strict=True):
        matrices = matrices - np.exp(-s * delay) * M
    G = C @ np.linalg.solve(matrices, np.broadcast_to(B, (len(s), *B.shape)))
    G = G + np.exp(-s * system.get("tau_D", 0)) * system.get("D", 0)
    return np.linalg.svd(G, compute_uv=False)[:, 0]


def refined_sweep(evaluate, frequencies, best=5):
    """A lower bound on the supremum: the highest local maxima on a grid, each refined by zooming in."""
    grid = np.unique(frequencies)
    values = evaluate(grid)
    padded = np.r_[-1, values, -1]
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    highest = values.max()
    for k in tops[np.argsort(-values[tops])][:best]:
        low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        for _ in range(9):
            points = np.linspace(low, high, 21)
            zoomed = evaluate(points)
            top = zoomed.argmax()
            low, high, highest = points[max(top - 1, 0)], points[min(top + 1, 20)], max(highest, zoomed[top])
    return highest


def sweep(system, scale=1.0, hints=(), points=1200):
    grid = np.r_[scale * np.linspace(0, 40, points), scale * np.geomspace(1e-3, 1e5, points // 4), np.abs(hints)]
    return refined_sweep(lambda w: gain(system, w), grid)


def assert_is_norm(result, system, scale=1.0, hints=(), rtol=1e-8, points=1200):
    """Never below a refined sweep, and attained where it is said to be."""
    assert result.norm >= sweep(system, scale, hints, points) * (1 - rtol)
    attained = np.linalg.norm(system["D"], 2) if np.isinf(result.frequency) else gain(system, result.frequency)[0]
    assert abs(result.norm - attained) <= rtol * attained


def scalar(a, b, tau, **more):
    """x' = a x + b x(t - tau) + u, y = x."""
    return {"A": a * np.eye(1), "B": np.eye(1), "C": np.eye(1), "delayed": [b * np.eye(1)], "tau": [tau], **more}


def modes(*each):
    """Resonances (frequency, damping, about the height of the peak), with some of the damping delayed."""
    A = scipy.linalg.block_diag(*([[-damping, w], [-w, -damping]] for w, damping, _ in each))
    b = np.concatenate([[np.sqrt(2 * damping * height), 0] for _, damping, height in each])
    return {"A": A, "B": b[:, None], "C": b[None], "delayed": [0.3 * np.diag(np.diag(A))], "tau": [1.0]}


def random_system(seed, *, delays=None, n=None, stable=True):
    """With `stable`, the delayed terms are too weak to destabilize it, whatever the delays."""
    rng = np.random.default_rng(seed)
    n, (m, p) = n or rng.integers(1, 6), rng.integers(1, 4, 2)
    count = rng.integers(0, 4) if delays is None else delays
    delayed = [rng.standard_normal((n, r)) @ rng.standard_normal((r, n)) for r in rng.integers(1, n + 1, count)]
    delayed = [M * rng.uniform(0.1, 2) / np.linalg.norm(M, 2) for M in delayed]
    A = rng.standard_normal((n, n))
    A = A * rng.uniform(0.1, 1) + (A - A.T) * rng.uniform(0, 4)
    strength = sum(np.linalg.norm(M, 2) for M in delayed) * (1 if stable else rng.uniform(0, 0.5))
    A -= (np.linalg.eigvalsh(A + A.T)[-1] / 2 + strength + 10 ** rng.uniform(-3, 0)) * np.eye(n)
    system = {"A": A, "B": rng.standard_normal((n, m)), "C": rng.standard_normal((p, n))}
    system["D"] = rng.standard_normal((p, m)) * rng.choice([0, 0.1, 1, 5])
    system["tau_D"] = rng.choice([0, 0, rng.uniform(0.1, 2)]) if count else 0.0
    if rng.random() < 0.3:
        E = system["E"] = np.eye(n) + 0.3 * rng.standard_normal((n, n)) / np.sqrt(n)
        system["A"], system["B"], delayed = E @ A, E @ system["B"], [E @ M for M in delayed]
    return system | ({"delayed": delayed, "tau": list(rng.uniform(0.05, 3, count))} if count else {})


def rescaled(system, time=1.0, states=None):
    """The same norm, with all frequencies times `time` and the states divided by `states`."""
    T = np.ones(len(system["A"])) if states is None else np.asarray(states)
    new = system | {
        "A": time * system["A"] * T / T[:, None],
        "B": time * system["B"] / T[:, None],
        "C": system["C"] * T,
    }
    new["tau_D"] = system.get("tau_D", 0) / time
    if "E" in system:
        new["E"] = system["E"] * T / T[:, None]
    if "tau" in system:
        new["delayed"] = [time * M * T / T[:, None] for M in system["delayed"]]
        new["tau"] = [delay / time for delay in system["tau"]]
    return new


def abscissa(system, points=50):
    """The largest real part of a root, from a plain Chebyshev discretization of the whole state's history."""
    inverse = np.linalg.inv(system.get("E", np.eye(len(system["A"]))))
    n, span = len(inverse), max(system.get("tau", [0]))
    if not span:
        return np.linalg.eigvals(inverse @ system["A"]).real.max()
    chebyshev = np.polynomial.chebyshev
    x = np.cos(np.pi * np.arange(points + 1) / points)
    coefficients = np.linalg.inv(chebyshev.chebvander(x, points))
    operator = np.kron(chebyshev.chebval(x, chebyshev.chebder(coefficients)).T * 2 / span, np.eye(n))
    terms = zip([system["A"], *system["delayed"]], [0, *system["tau"]], strict=True)
    operator[:n] = sum(np.kron(chebyshev.chebval(1 - 2 * t / span, coefficients), inverse @ M) for M, t in terms)
    return np.linalg.eigvals(operator).real.max()


def scalar_root(a, b, tau):
    """The rightmost root of s = a + b exp(-s tau)."""
    root = a + scipy.special.lambertw(b * tau * np.exp(-a * tau)) / tau
    return complex(root.real, abs(root.imag))
