import os
import unicodedata

import numpy as np
import pytest
from file_writers import WRITERS, assert_holds, system, whole, write_mat5, write_mtx

from parric import InputError, gallery, load
from parric.api.arguments import loaded
from parric.linalg.ranks import on_root
from parric.problem.build import as_problem

SYSTEM = system()
A, B, C, E = (SYSTEM[name] for name in "ABCE")


@pytest.fixture
def described(shared_tmp, comm):
    """Loads a TOML text that lies beside some files, away from the current folder."""
    folder = shared_tmp / "mes modèles"

    def write(text, encoding):
        (folder / "données 1").mkdir(parents=True, exist_ok=True)
        write_mat5(folder / "fem.mat", {"K": -A, "M": E, "B": B, "run": {"out": C.T, "lags": [A, E]}})
        write_mat5(folder / "plant.mat", SYSTEM)
        write_mtx(folder / "données 1" / "état.mtx", A)
        (folder / "model.toml").write_text(text, encoding)

    def write_and_load(text, encoding="utf-8"):
        on_root(comm, lambda: write(text, encoding))
        return load(folder / "model.toml")

    return write_and_load


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A = [[-1, 2.5], [0, -3]]\nB = [1, 2]\nR = 2", {"A": [[-1, 2.5], [0, -3]], "B": [[1], [2]], "R": [[2]]}),
        ('file = "plant.mat"', SYSTEM),
        ('file = "plant.mat"\nC = "B\'"\nD = false', {"A": A, "E": E, "B": B, "C": B.T}),
        ('A = "données 1/état.mtx"\nB = "fem.mat"\nE = "fem.mat:M"', {"A": A, "B": B, "E": E}),
        ("A = 'données 1\\état.mtx'", {"A": A}),
        (unicodedata.normalize("NFD", 'A = "données 1/état.mtx"'), {"A": A}),
        (
            'file = "fem.mat"\nA = { variable = "K", scale = -1 }\nE = "M"\n'
            'C = { variable = "run.out", transpose = true }\nA1 = "run.lags{2}"\ntau = [0.5]',
            {"A": A, "B": B, "C": C, "E": E, "A1": E, "tau": [0.5]},
        ),
    ],
)
def test_matrices(described, text, expected):
    assert_holds(described(f"[matrices]\n{text}"), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_encodings_options_and_files(described, encoding):
    text = '[matrices]\r\nA = "données 1/état.mtx"\r\n[solve]\r\nmax-steps = 3\r\n[hinf]\r\nlinf = true'
    problem = described(text, encoding)
    assert_holds(problem, {"A": A})
    assert problem.options == {"solve": {"max_steps": 3}, "hinf": {"linf": True}}
    assert {os.path.basename(file) for file in problem.files} == {"model.toml", "état.mtx"}
    assert as_problem(loaded(problem.source, None), B).options == problem.options


@pytest.mark.mpi
def test_model_with_matrices_of_its_own(described):
    text = '[model]\nname = "convection-diffusion-2d"\ngrid = 3\n'
    model = whole(gallery.build("convection-diffusion-2d", {"grid": 3}))
    assert_holds(described(text), model)
    changed = described(text + '[matrices]\nC = "B\'"\nR = [[2, 0], [0, 1]]')
    assert_holds(changed, model | {"C": model["B"].T, "R": np.diag([2, 1])})


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a table"),
        ("[matrics]\nA = 1", "did you mean 'matrices'"),
        ("A = 1", r"belongs in the table \[matrices\]"),
        ("tol = 1", r"such as \[solve\]"),
        ('model = "heat-fem"', "must be a table"),
        ("[model]\ngrid = 3", "needs name"),
        ('[model]\nname = "heat-fen"', "did you mean 'heat-fem'"),
        ('[model]\nname = "heat-fem"\ngird = 3', "did you mean 'grid'"),
        ("[matrices]\nA = 1\ntua = 1", "did you mean 'tau'"),
        ("[matrices]\nA = 1\nM = 1", "mass matrix is called E"),
        ("[matrices]\nA = [1 2; 3 4]", r"not valid TOML.*line 2.*\[\[1, 2\], \[3, 4\]\]"),
        ('[matrices]\nA = "C:\\Users\\A.mtx"', "single quotes"),
        ("[matrices]\nA = [[1, 2], [3]]", "rows differ in length"),
        ('[matrices]\nA = [["1"]]', "must hold numbers"),
        ("[matrices]\nA = [[true]]", "true or false"),
        ("[matrices]\nA = nan", "A holds NaN"),
        ('[matrices]\nA = { fille = "plant.mat" }', "did you mean 'file'"),
        ('[matrices]\nA = { file = "plant.mat", transpose = "yes" }', "must be true or false"),
        ('[matrices]\nA = { variable = "K" }', 'file = "..." is missing'),
        ('[matrices]\nA = "plants.mat"', "no such file.*did you mean 'plant.mat'.*for A in"),
        ('[matrices]\nA = "fem.mat"', "has no variable A.*K, M, B, run"),
        ('[matrices]\nA = "fem.mat:run.outs"', "no variable 'outs'; did you mean 'out'"),
        ('[matrices]\nA = 1\nC = "B\'"', "transpose of B, which is not given"),
        ('[matrices]\nA = 1\nB = "fem.mat"', "B is 7 by 2, but A is a number.*fem.mat"),
        ("[matrices]\nA = 1\n[solve]\nmax-steps = 1\nmax_steps = 2", "twice"),
    ],
)
def test_mistakes(described, text, message):
    with pytest.raises(InputError, match=message) as caught:
        described(text)
    assert "model.toml" in str(caught.value)


def test_folder_and_prefixes(tmp_path):
    WRITERS["name.A"](tmp_path, SYSTEM)
    for clutter in ("README", "._model.A", "model.A.info", "model.log", "model.m"):
        (tmp_path / clutter).write_text("no matrix")
    for path in (tmp_path, f"{tmp_path}/", tmp_path / "model", tmp_path / "model."):
        assert_holds(load(path), SYSTEM)
    write_mtx(tmp_path / "model_2.A", E)
    assert_holds(load(tmp_path / "model"), SYSTEM)
    assert_holds(load(tmp_path / "model_2"), {"A": E})
    with pytest.raises(InputError, match="several problems"):
        load(tmp_path)
    with pytest.raises(InputError, match=rf"common prefix \({tmp_path}/model\)"):
        load(tmp_path / "model.A")
    write_mtx(tmp_path / "model_B.mtx", B)
    with pytest.raises(InputError, match=r"model\.B.*model_B\.mtx"):
        load(tmp_path / "model")


def test_delay_names_in_a_set_of_mixed_formats(tmp_path, caplog):
    write_mtx(tmp_path / "lag_A0.mtx", A)
    write_mtx(tmp_path / "lag_A1.mtx", E)
    (tmp_path / "lag_tau.txt").write_text("0.5")
    (tmp_path / "lag_tau_D.csv").write_text("2")
    (tmp_path / "lag_E.xlsx").touch()
    for path in (tmp_path, tmp_path / "lag"):
        caplog.clear()
        assert_holds(load(path), {"A": A, "A1": E, "tau": [0.5], "tau_D": 2})
        assert [("lag_E.xlsx is ignored" in message) for message in caplog.messages] == [True]


def test_paths_that_hold_no_problem(tmp_path):
    os.mkfifo(tmp_path / "pipe.mat")
    os.mkfifo(tmp_path / "pipe.toml")
    (tmp_path / "octave.mat").write_text("# Created by Octave\n# name: A\n# type: scalar\n1\n")
    (tmp_path / "noise.mat").write_bytes(bytes(range(256)))
    (tmp_path / "words.mat").write_text("hello\n")
    (tmp_path / "gone.h5").symlink_to("nowhere")
    cases = {"pipe.mat": "regular file", "pipe.toml": "regular file", "octave.mat": "-v7", "noise.mat": "no format"}
    cases |= {"words.mat": "MATLAB file", "none/x.mat": "no such file", "x.toml": "No such file", "gone.h5": "link"}
    for name, message in (cases | {"": "no matrix A"}).items():
        with pytest.raises(InputError, match=f"^{tmp_path / name}.*{message}"):
            load(tmp_path / name)
