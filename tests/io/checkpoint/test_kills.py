import numpy as np
import pytest
import scipy.linalg
from checkpoint_runs import model_file, survive_kills

import parric


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    problem = parric.load(model_file(tmp_path_factory.mktemp("model"), grid=16))
    X = scipy.linalg.solve_continuous_are(problem.A.toarray(), problem.B, problem.Ct @ problem.Ct.T, np.eye(2))
    return problem.B.T @ X


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "kills"),
    [(["--method", "cfqadi"], 7), (["--method", "cfqadi", "--feedback-only"], 5), (["--method", "eba"], 8)],
)
def test_killed_runs_reach_the_same_feedback(tmp_path, reference, options, kills):
    assert max(survive_kills(tmp_path, options, reference, kills, seed=kills, grid=16)) < 1e-9
