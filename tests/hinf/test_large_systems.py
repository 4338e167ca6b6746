"""The sparse path: against LAPACK, against modal solutions, and on any number of ranks."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from delay_reference import assert_is_norm, gain, modes, random_system, refined_sweep, scalar, scalar_root
from mpi4py import MPI

from parric.api.hinf import hinf_norm
from parric.errors import UnstableSystemError
from parric.gallery.delay import delay_chain, delay_heat
from parric.hinf.dense.pencil import hamiltonian
from parric.hinf.mesh import symmetric_mesh
from parric.hinf.solver import simplified
from parric.hinf.sparse.cover import Shift
from parric.hinf.sparse.dissipation import dissipation
from parric.hinf.sparse.level_test import level_test
from parric.hinf.sparse.projection import Projection
from parric.hinf.sparse.team import Team
from parric.linalg.runtime import has_complex_scalars
from parric.linalg.spectra.exclusion import Arnoldi, Box
from parric.problem.build import build_problem
from parric.system.dense import standard_form


def skip_without_inertia(group_size):
    if group_size > 1 and has_complex_scalars():
        pytest.skip("complex MUMPS cannot prove definiteness, which a certificate needs")


def sparse(system):
    stored = {name: scipy.sparse.csr_matrix(system[name]) for name in "AE" if name in system}
    return system | stored | {"delayed": [scipy.sparse.csr_matrix(M) for M in system.get("delayed", [])]}


def team_for(system, group_size=None):
    matrices = sparse(system)
    matrices |= {f"A{k + 1}": M for k, M in enumerate(matrices.pop("delayed"))}
    return Team(simplified(build_problem(matrices)), group_size)


def rod_beside(extra, feedback=1.5, n=400):
    """A heated rod with delayed feedback, and beside it a small system with the same input and output."""
    rod = 0.1 * (n + 1) ** 2 * scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n))
    return {
        "A": scipy.sparse.block_diag([rod, extra["A"]], format="csr"),
        "delayed": [scipy.sparse.block_diag([-feedback * scipy.sparse.eye(n), extra["delayed"][0]], format="csr")],
        "tau": [1.0],
        "B": np.vstack([np.ones((n, 1)), extra["B"]]),
        "C": np.hstack([np.ones((1, n)) / n, extra["C"]]),
    }


@pytest.mark.parametrize("seed", range(8))
def test_both_paths_give_the_same_norm_and_roots(seed):
    system = random_system(100 + seed, stable=seed % 2 == 0)
    dense, other = (
        hinf_norm(**system, linf=True),
        hinf_norm(**sparse(system), linf=True, method="sparse", max_shifts=16),
    )
    # With delays, the sparse path's bounds cannot certify a supremum at infinity.
    assert other.certified == (dense.frequency < np.inf or "tau" not in system)
    assert other.stable == dense.stable
    assert other.norm == pytest.approx(dense.norm, rel=1e-10)
    assert_is_norm(other, system)
    if dense.stable:
        assert other.roots[0] == pytest.approx(dense.roots[0], rel=1e-8)


@pytest.mark.mpi
def test_slepc_and_lapack_find_the_same_crossings(comm):
    system = random_system(2, delays=2, n=4) | {"tau_D": 0.7}
    system |= {"D": np.full_like(system["D"], 0.2), "E": np.eye(4) + 0.2 * np.eye(4, k=1)}
    top = hinf_norm(**system, linf=True)
    level, low, high = 0.99 * top.norm, max(top.frequency - 2.5, 0), top.frequency + 2.5
    dense = standard_form(
        system["E"], [system["A"], *system["delayed"]], *(system[k] for k in ["tau", *"BCD", "tau_D"])
    )
    eigenvalues = hamiltonian(dense, level).eigenvalues(symmetric_mesh(40).stretched(dense.longest_delay))
    with team_for(system, comm.size) as team:
        shift = Shift(1j * (low + high) / 2, Box(0, 0, low, high), 0)
        (test,) = team.map(lambda copy, shift: level_test(copy, shift, level, 32), [shift])
    crossings = np.sort(eigenvalues[abs(eigenvalues.real) < 1e-7].imag)
    crossings = crossings[(crossings > test.clearing.below.low) & (crossings < test.clearing.above.high)]
    assert len(crossings) >= 2 and test.crossings == pytest.approx(crossings, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_arnoldi_never_clears_an_eigenvalue_that_it_has_not_found(seed):
    """One eigenvalue lies just inside a dense cluster, in a matrix far from normal."""
    rng = np.random.default_rng(seed)
    eigenvalues = np.r_[0.9j, np.exp(2j * np.pi * rng.random(199)) * rng.uniform(1, 1.3, 199)]
    T = np.diag(1 / eigenvalues) + np.triu(rng.standard_normal((200, 200)), 1) * 0.02 * seed
    arnoldi = Arnoldi(T.__matmul__, rng.standard_normal(200) + 1j * rng.standard_normal(200), 200, 40)
    while not arnoldi.exhausted:
        arnoldi.step()
    assert 0.2 < arnoldi.reach(Box(0, 0, 0, 5)) < 0.9


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_above_their_frequencies(seed):
    system = random_system(200 + seed, delays=2, n=5) | {"D": None, "tau_D": None}
    with team_for(system) as team:
        top, floor = team.run(
            lambda copy: dissipation(copy).gain_frequency(0.1), lambda copy: dissipation(copy).undelayed_frequency(0.01)
        )
    system |= {"D": 0, "tau_D": 0}
    above = np.linspace(1, 3, 500)
    assert gain(system, top * above).max() < 0.1 < gain(system, top / 30 * above).max()
    undelayed = system | {"delayed": [], "tau": []}
    assert abs(gain(system, floor * above) - gain(undelayed, floor * above)).max() < 0.01


@pytest.mark.mpi
@pytest.mark.parametrize("whole", [False, True])
def test_heat_model_against_its_modes(comm, whole):
    skip_without_inertia(comm.size if whole else 1)
    serial = delay_heat(MPI.COMM_SELF, grid=18)
    rates, shapes = scipy.linalg.eigh(serial.A.toarray(), serial.E.toarray())
    B, C = shapes.T @ serial.B, serial.Ct.T @ shapes

    def modal_gain(frequencies):
        s = 1j * frequencies[:, None, None]
        return np.linalg.norm(C / (s - rates + 1.5 * np.exp(-s)) @ B, 2, axis=(1, 2))

    result = hinf_norm(delay_heat(comm, grid=18), group_size=comm.size if whole else None)
    assert result.method == "sparse" and result.certified and result.stability == "checked"
    assert result.norm == pytest.approx(refined_sweep(modal_gain, np.linspace(0, 40, 400)), rel=1e-10)
    assert result.roots[0] == pytest.approx(scalar_root(rates[-1], -1.5, 1), rel=1e-10)
    assert result.singular_values[:, 0] == pytest.approx(modal_gain(result.frequencies), abs=1e-2 * result.norm)
    assert len(set(comm.allgather((result.norm, result.frequency, result.shifts)))) == 1


@pytest.mark.mpi
def test_unstable_heat_model(comm):
    with pytest.raises(UnstableSystemError) as caught:
        hinf_norm(delay_heat(comm, grid=18, gain=2.3))
    assert caught.value.result.roots[0] == pytest.approx(scalar_root(-0.1 * np.pi**2, -2.3, 1), abs=2e-3)


def test_level_set_test_finds_a_peak_that_projection_misses(caplog, monkeypatch):
    monkeypatch.setattr(Projection, "_highest", lambda self, hints: None)
    with caplog.at_level("INFO", "parric.hinf"):
        result = hinf_norm(**rod_beside(modes((47.3, 1e-9, 6)), feedback=0.5))
    assert result.certified and result.frequency == pytest.approx(47.3) and result.norm > 4
    assert "a higher peak" in caplog.text


def test_unstable_root_that_inputs_and_outputs_do_not_see():
    extra = modes((15 * np.pi, 0.01, 0)) | {"delayed": [-0.03 * np.eye(2)]}
    with pytest.raises(UnstableSystemError) as caught:
        hinf_norm(**rod_beside(extra))
    assert caught.value.result.roots[0] == pytest.approx(scalar_root(-0.01 + 15j * np.pi, -0.03, 1), abs=1e-9)


def test_what_cannot_be_certified_says_why(caplog):
    extra = modes((15 * np.pi, 0.01, 1))
    result = hinf_norm(**rod_beside(extra), max_shifts=2)
    assert not result.certified and result.stable is None and result.stability == "unchecked"
    assert "unstable root may lie" in result.reason and "higher peak may lie" in result.reason
    assert 0 < result.certified_up_to < 15 * np.pi and "not certified" in caplog.text


@pytest.mark.mpi
def test_chain(comm):
    result = hinf_norm(delay_chain(comm, states=400))
    assert result.norm == pytest.approx(0.2376599185, abs=5e-11)
    assert result.certified and result.stability == "proved" and -0.0201 < result.roots[0].real < -0.02


@pytest.mark.mpi
@pytest.mark.parametrize("group_size", [1, 2, 3])
def test_ranks_without_rows_and_without_a_group(comm, group_size):
    system = scalar(0, -1, 1, E=np.array([[-1.0]])) | {"delayed": [np.eye(1)]}
    skip_without_inertia(min(group_size, comm.size))
    result = hinf_norm(**sparse(system), method="sparse", group_size=min(group_size, comm.size))
    assert result.certified and result.norm == pytest.approx(2.327000213, rel=1e-9)
