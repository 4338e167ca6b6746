import logging

import numpy as np
import pytest
import scipy.sparse as sp
from riccati_reference import diffusion, factored_residual

import parric
from parric.gallery import build
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import as_problem
from parric.riccati.cfqadi.iteration import Cfqadi
from parric.riccati.dispatch import choose_method
from parric.riccati.eba.iteration import Eba
from parric.riccati.equation import make_equation
from parric.riccati.options import Options

pytestmark = pytest.mark.mpi
N = 450
MODEL = diffusion(N), np.ones((N, 1)), np.eye(1, N, 100)


def choice(problem, group_size=None, **options):
    with Pencil(problem.rows, problem.A, problem.E, options.get("linear_solver", "auto"), group_size) as pencil:
        return choose_method(make_equation(problem), Options(**options), pencil)[0]


def test_the_choice_follows_the_problem(comm):
    assert choice(build("convection-diffusion-2d", {"grid": 15}, comm)) == "dense"
    assert choice(as_problem(*MODEL[:2], Q=sp.eye(N))) == "dense"
    assert choice(as_problem(*MODEL)) == "cfqadi"
    solid = build("convection-diffusion-3d", {"grid": 30}, comm)
    assert choice(solid, linear_solver="direct") == "eba"
    assert choice(solid, linear_solver="direct", feedback_only=True) == choice(solid) == "cfqadi"
    assert choice(solid, feedback_only=True) == choice(solid, linear_solver="iterative") == "cfqadi"


def test_a_stall_moves_on_to_the_other_method(monkeypatch, caplog):
    monkeypatch.setattr(Cfqadi, "patience", 0)
    with caplog.at_level(logging.INFO, "parric"):
        result = parric.solve(*MODEL).gathered()
    assert "moving to eba" in caplog.text
    assert result.method == "eba"
    assert factored_residual(MODEL[0], None, *MODEL[1:], result.Z) <= 1e-8


def test_a_chosen_method_outlasts_a_stall(monkeypatch):
    monkeypatch.setattr(Cfqadi, "patience", 0)
    assert parric.solve(*MODEL, method="cfqadi").method == "cfqadi"


def test_a_dense_method_is_the_last_resort(monkeypatch):
    for method in (Cfqadi, Eba):
        monkeypatch.setattr(method, "default_max_steps", 1)
    result = parric.solve(*MODEL).gathered()
    assert result.X is not None
    assert factored_residual(MODEL[0], None, *MODEL[1:], result.Z) <= 1e-8
