"""Files of structures and improper systems, as an earlier parric wrote them."""

import shutil

import numpy as np
import pytest
from launch import ROOT

import parric
from parric.io.checkpoint.describe import describe
from parric.io.reduced import read_reduced
from parric.linalg.ranks import on_root

KEPT = ROOT / "tests/formats-v2"


@pytest.mark.mpi
def test_a_projection_resumes(shared_tmp, comm):
    path = on_root(comm, lambda: shutil.copyfile(KEPT / "beam.projection.checkpoint.h5", shared_tmp / "c.h5"))
    kept = on_root(comm, lambda: describe(path))
    resumed = parric.solve(KEPT / "beam.h5", method="projection", checkpoint=path).gathered()
    dense = parric.solve(KEPT / "beam.h5").gathered()
    assert dense.method != resumed.method and sum(resumed.history.seconds[:3]) == kept["seconds"]
    assert np.linalg.norm(resumed.K - dense.K) < 1e-6 * np.linalg.norm(dense.K)


def test_a_second_order_model_keeps_its_bound():
    model, full = read_reduced(KEPT / "beam.second-order.h5"), parric.load(KEPT / "beam.h5")
    for s in 1j * np.sqrt(np.diag(model.K)):
        G = full.Ct.T @ np.linalg.solve((s * full.E - full.A).toarray(), full.B)
        Gr = (model.Cp + s * model.Cv) @ np.linalg.solve(s * s * model.M + s * model.damping + model.K, model.B)
        assert np.linalg.norm(G - Gr - model.D, 2) <= model.error_bound < np.linalg.norm(G, 2)


def test_an_improper_model_keeps_its_slope():
    model, s = read_reduced(KEPT / "improper.h5"), 0.7j
    Gr = model.C @ np.linalg.solve(s * np.eye(2) - model.A, model.B) + model.D + s * model.M1
    assert Gr.item() == pytest.approx(1 / (s + 1) + 1 / (s + 2) + 3 * s, rel=1e-12)
