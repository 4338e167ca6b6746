import re
import sys

import numpy as np
import pytest
from launch import ROOT, finish, start

from parric import modified
from parric.errors import InputError

I, ONES = np.eye(2), np.ones(2)
VALID = {
    "constrained_eigh": (I, ONES),
    "constrained_svd": (I, ONES, ONES),
    "constraint_for_values": (np.diag([1.0, 2]), [1.5]),
    "constraint_rotation": (I, ONES),
    "principal_angles": (I, ONES),
    "principal_vectors": (I, ONES),
    "intersection": (I, ONES),
    "pencil_eigh": (I, I),
    "rank_one_eigh": ([2, 1], ONES, -1),
    "total_least_squares": (I, ONES),
    "norm_constrained_lstsq": (I, ONES, 1),
    "residual_constrained_lstsq": (I, ONES, 1),
    "gauss": (ONES, [0.5], 1),
    "gauss_radau": (ONES, [0.5], 1, 0),
    "gauss_lobatto": (ONES, [0.5], 1, 0, 2),
}


@pytest.mark.parametrize("name", VALID)
def test_arguments_stay_unchanged_and_each_is_checked(name):
    function, arguments = getattr(modified, name), [np.array(value, dtype=float, order="F") for value in VALID[name]]
    function(*arguments)
    for position, value in enumerate(arguments):
        assert np.array_equal(value, VALID[name][position])
        for bad in (value * np.nan, value * 1j, "text", [[1, 2], [3]], np.ones((2, 2, 2)), np.arange(5), np.zeros(0)):
            with pytest.raises(InputError):
                function(*arguments[:position], bad, *arguments[position + 1 :])


@pytest.mark.parametrize(
    ("name", "arguments", "options", "message"),
    [
        ("constrained_eigh", ([[1, 2], [0, 1]], ONES), {}, "A must be symmetric"),
        ("constrained_eigh", (I, ONES), {"rtol": -1}, "rtol must be at least 0"),
        ("rank_one_eigh", (ONES, ONES, 1), {"subset_by_index": (1, 2)}, "subset_by_index"),
        ("rank_one_eigh", (ONES, ONES, 1), {"subset_by_index": 1}, "subset_by_index"),
        ("rank_one_eigh", (ONES, 1e200 * ONES, 1), {}, "overflows"),
        ("total_least_squares", (I, ONES), {"column_weights": ONES}, "must have 3 entries"),
        ("total_least_squares", (I, ONES), {"row_weights": [1, 0]}, "must be positive"),
        ("norm_constrained_lstsq", (I, ONES, -1), {}, "alpha must be at least 0"),
        ("gauss", (ONES, [1], 0), {}, "mu0"),
        ("gauss_lobatto", ([0], [], 1, -1, 1), {}, "two nodes"),
        ("gauss_lobatto", (ONES, [1], 1, 2, 0), {}, "less than b"),
    ],
)
def test_messages(name, arguments, options, message):
    with pytest.raises(InputError, match=message):
        getattr(modified, name)(*arguments, **options)


def test_import_does_not_start_mpi():
    script = "import sys, parric.modified; print([name for name in sys.modules if 'mpi4py' in name or 'petsc' in name])"
    assert finish(start([sys.executable, "-c", script])).stdout == "[]\n"


def test_the_examples_in_the_manual_run():
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/modified.md").read_text(), re.DOTALL)
    assert len(examples) > 7
    exec("\n".join(examples), {})
