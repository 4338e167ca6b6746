"""The squared steps against equations (9) of Wong and Balakrishnan, run one by one."""

from itertools import islice

import numpy as np
import pytest
from dense_cases import random_system, relative_error

from parric.riccati.dense import qadi
from parric.riccati.dense.checks import checked_equation, checked_shifts
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.shifts import modulus_range
from parric.riccati.dense.solver import solve_dense


def half_steps(A, BB, CC, shifts):
    """BB carries the sign of the quadratic term."""
    X, I = np.zeros_like(A), np.eye(len(A))
    for p in shifts:
        half = np.linalg.solve(A.T + X.T @ BB + p * I, -CC - X.T @ (A - p * I)).T
        X = np.linalg.solve(A.T + half @ BB + p * I, -CC - half @ (A - p * I))
    return X


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("shifts", [[-20.0], [-30.0, -0.1], [-9 + 9j, -9 - 9j, -40.0]])
@pytest.mark.parametrize(("n", "rank"), [(8, 8), (60, 1), (60, 9)])
def test_k_squarings_are_two_to_the_k_cycles(sign, shifts, n, rank):
    A, B, C, E = random_system(n, rank, rank)
    equation = checked_equation(A @ E, Factored(B, np.full(rank, -sign)), (C @ E).T @ (C @ E), E)
    assert (equation.thin_factors is not None) == (rank < n)
    steps = list(islice(qadi.iterates(equation, checked_shifts(shifts)), 4))
    assert len(steps) == 4
    for k, (step, _) in enumerate(steps):
        assert relative_error(step.dense().H, half_steps(A, sign * B @ B.T, C.T @ C, 2**k * shifts)) < 1e-12


def test_several_shifts_need_fewer_squarings_on_a_stiff_equation():
    A, ones = np.diag(-np.logspace(0, 8, 30)), np.ones((30, 30))
    one, several = (solve_dense(A, ones, ones, shifts=count) for count in (1, 4))
    assert relative_error(several.X, one.X) < 1e-14
    assert several.steps < one.steps - 5


@pytest.mark.parametrize("n", [20, 60])
def test_modulus_range_is_that_of_the_hamiltonian(n):
    A, B, C, E = random_system(n, 2, 3)
    equation = checked_equation(A * np.logspace(0, 4, n), 1e3 * B @ B.T, 1e3 * C.T @ C, E)
    moduli = np.abs(np.linalg.eigvals(np.linalg.solve(equation.hamiltonian_mass(), equation.hamiltonian())))
    np.testing.assert_allclose(modulus_range(equation), [moduli.min(), moduli.max()], rtol=0.3)
