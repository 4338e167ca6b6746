"""Files that other programs wrote, held against SciPy's readers and against each other."""

import numpy as np
import pytest
import scipy.io
from file_writers import assert_holds, dense
from mpi4py import MPI

from parric import InputError, load
from parric.io.formats.detect import file_variable
from parric.problem.fingerprint import fingerprint
from parric.system.summary import structure_summary


def values(variable):
    matrix = variable.matrix("it")
    return dense(matrix.take("it", slice(0, matrix.shape[0]), False, MPI.COMM_SELF))


@pytest.mark.parametrize("name", ["build", "CDplayer", "heat-cont", "iss", "pde", "rail_371"])
def test_models(name, data):
    expected = scipy.io.loadmat(data / "models" / f"{name}.mat", variable_names=list("ABCE"))
    assert_holds(load(data / "models" / f"{name}.mat"), {key: expected[key] for key in "ABCE" if key in expected})


@pytest.mark.mpi
def test_matrix_market_models(data):
    models = data / "models"
    assert fingerprint(load(models / "rail_371_mm" / "rail_371_c60")) == fingerprint(load(models / "rail_371.mat"))
    expected = {name: scipy.io.mmread(models / "filter2D" / f"filter2D.{name}") for name in "ABCE"}
    assert_holds(load(models / "filter2D"), expected)


@pytest.mark.mpi
def test_circuit_with_singular_mass_matrix(data):
    summary = structure_summary(load(data / "models" / "MNA_1.mat", matrices={"C": "B'"}))
    assert summary == {"structure": "index 2", "finite_eigenvalues": 256}


def test_matrix_market_samples(data):
    for path in sorted((data / "formats" / "mtx").iterdir()):
        if "complex" in path.name:
            with pytest.raises(InputError, match="complex"):
                values(file_variable(str(path)))
        elif "windows" in path.name:
            np.testing.assert_array_equal(values(file_variable(str(path))), np.eye(3))
        else:
            np.testing.assert_array_equal(values(file_variable(str(path))), dense(scipy.io.mmread(path)), path.name)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_sparse_matlab_samples(version, data):
    expected = scipy.io.loadmat(data / "formats" / "matlab" / "sparse_v7.mat")
    found = file_variable(str(data / "formats" / "matlab" / f"sparse_{version}.mat")).value
    for name in ("sparse_empty", "sparse_eye", "sparse_logical", "sparse_random", "sparse_zeros"):
        np.testing.assert_array_equal(values(found[name]), dense(expected[name]), name)
    with pytest.raises(InputError, match="complex"):
        values(found["sparse_complex"])


def test_other_matlab_samples(data):
    def variables(name):
        return file_variable(str(data / "formats" / "matlab" / name)).value

    arrays = variables("array_v7.3.mat")
    assert (values(arrays["a1x2"]).tolist(), values(arrays["a2x2"]).tolist()) == ([[1, 2]], [[1, 3], [4, 2]])
    assert values(variables("struct_v7.3.mat")["s"].value["c"]).tolist() == [[1, 2, 3]]
    assert values(variables("sparse_v4_bigendian.mat")["testsparse"])[0].tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="complex"):
        values(variables("complex_v7.3.mat")["imaginary"])


def test_petsc_samples(data):
    def first(name):
        variable = file_variable(str(data / "formats" / "petsc" / name))
        return values(variable.value[0] if isinstance(variable.value, list) else variable)

    for name in ("ns-real-int64-float64", "ns-real-int32-float32"):
        np.testing.assert_allclose(first(name), first("ns-real-int32-float64"), rtol=1e-7)
    assert [np.count_nonzero(first(f"{name}.petsc")) for name in ("bfw62a", "bfw62b", "rdb200")] == [450, 342, 1120]
    tridiagonal = 2 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)
    np.testing.assert_array_equal(first("tiny_system"), tridiagonal)
    expected = {"A": tridiagonal, "B": [[3], [4], [4], [3]]}
    assert_holds(load(data / "formats" / "matlab" / "tiny_system_with_x0.mat"), expected)
    with pytest.raises(InputError, match="complex"):
        first("nh-complex-int32-float64")
