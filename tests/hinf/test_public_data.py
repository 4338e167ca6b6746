import csv

import numpy as np
import pytest
from delay_reference import gain

from parric.api.hinf import hinf_norm
from parric.gallery.delay import delay_chain
from parric.io.load import load


def test_delay_systems(data):
    with open(data / "delay/norms.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 10
    for row in rows:
        result = hinf_norm(data / "delay" / row["file"])
        assert result.norm == pytest.approx(float(row["sweep_norm"]), rel=1e-8), row["file"]
        assert result.frequency == pytest.approx(float(row["sweep_frequency"]), rel=1e-6), row["file"]
        assert result.stable and result.certified, row["file"]
        if row["spectral_abscissa"]:
            assert result.roots[0].real == pytest.approx(float(row["spectral_abscissa"]), rel=1e-8), row["file"]


@pytest.mark.parametrize(
    ("name", "norm"),
    [
        ("build", "0.005276333762"),
        ("CDplayer", "2319820.969"),
        ("iss", "0.1158873137"),
        ("heat-cont", "0.05610422184"),
        ("pde", "10.83582449"),
    ],
)
def test_slicot_models(data, name, norm):
    result = hinf_norm(data / f"models/{name}.mat")
    assert f"{result.norm:.10g}" == norm
    assert result.certified


def test_lightly_damped_model_with_a_delay_in_every_state(data):
    iss = load(data / "models/iss.mat")
    A = iss.A.toarray()
    system = {"A": A, "B": iss.B, "C": iss.Ct.T, "delayed": [-1e-3 * np.eye(len(A))], "tau": [1.0]}
    result = hinf_norm(**system)
    assert result.method == "sparse" and result.certified
    assert result.norm == pytest.approx(gain(system, result.frequency)[0], rel=1e-10)
    assert result.norm >= gain(system, np.linspace(0.77, 0.78, 11)).max()


def test_the_gallery_has_the_published_chain(data, comm):
    ours, theirs = delay_chain(comm, states=500), load(data / "delay/delay_chain_500.mat")
    for mine, published in zip((ours.E, ours.A, *ours.delayed), (theirs.E, theirs.A, *theirs.delayed), strict=True):
        assert abs(mine - published).max() == 0
    assert (ours.B == theirs.B).all() and (ours.Ct == theirs.Ct).all() and ours.tau == theirs.tau
