"""What the pictures show, and the command that writes them."""

import sys

import launch
import numpy as np
import pytest
from reduction_reference import diffusion, ladder

from parric.api.hinf import hinf_norm
from parric.api.reduce import reduce
from parric.api.solve import solve
from parric.errors import InputError, NoAnswerError
from parric.io.hinf import write_hinf
from parric.io.load import load
from parric.plot import hinf, reduced, solution
from parric.plot.picture import plot_file

Figure = pytest.importorskip("matplotlib.figure", reason="matplotlib is not installed").Figure
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def drawn(painter, path):
    """The title, and the lines of each panel."""
    figure = Figure()
    title = painter.draw(figure, path)
    return title, {axes.get_title("left"): axes.lines for axes in figure.axes}


def labelled(lines, start):
    (line,) = (line for line in lines if line.get_label().startswith(start))
    return line


def test_solution(tmp_path):
    result = solve(**ladder(60, "lqg").matrices(), method="cfqadi")
    result.save(tmp_path / "x.h5")
    title, panels = drawn(solution, tmp_path / "x.h5")
    assert title.startswith("LQR equation, 60 states")
    np.testing.assert_array_equal(panels["Convergence"][0].get_ydata(), result.history.residual)
    np.testing.assert_array_equal(panels["Shifts"][0].get_ydata(), -np.real(result.history.shift))
    values = np.linalg.eigvalsh(result.Z @ result.Z.T)[::-1]
    np.testing.assert_allclose(panels["Singular values of X"][0].get_ydata()[:10], values[:10], rtol=1e-8)


@pytest.mark.parametrize("n, name", [(50, "rom.mat"), (500, "rom.h5")])
def test_reduced_model(n, name, tmp_path):
    model = reduce(**diffusion(n).matrices(), order=4, samples=3)
    model.save(tmp_path / name)
    title, panels = drawn(reduced, tmp_path / name)
    assert title == f"balanced truncation from {n} states to 4: stable"
    np.testing.assert_array_equal(panels["Hankel singular values"][0].get_ydata(), model.singular_values[:4])
    assert labelled(panels["Error"], "bound").get_ydata()[0] == model.error_bound
    assert 0.9 * model.error_bound < np.nanmax(labelled(panels["Error"], "error").get_ydata()) <= model.error_bound
    # A curve that does not come from the full model says so.
    assert ("projected" in panels["Frequency response"][0].get_label()) == (n == 500)


def test_norm(tmp_path):
    problem = load(launch.ROOT / "inputs" / "delay-paper.toml")
    result = hinf_norm(problem)
    write_hinf(tmp_path / "h.h5", result, problem)
    title, panels = drawn(hinf, tmp_path / "h.h5")
    assert "certified" in title
    np.testing.assert_array_equal(
        labelled(panels["Singular values"], "peak").get_xydata(), [[result.frequency, result.norm]]
    )
    shown = panels["Rightmost roots found"][1].get_xydata() @ [1, 1j]
    assert set(shown) == {*result.roots, *result.roots.conj()}


def test_results_with_little_to_show(tmp_path):
    path, picture = tmp_path / "result.h5", tmp_path / "picture.png"
    A, B = -np.diag([1.0, 2.0]), np.ones((2, 1))
    solve(A, B, 0 * B.T, method="cfqadi").save(path)
    assert "2 states" in plot_file(path, picture)
    solve(A, B, B.T, feedback_only=True).save(path)
    assert "LQR" in plot_file(path, picture)
    reduce(A, 0 * B, B.T, order=1).save(path)
    assert "to 1" in plot_file(path, picture)
    (tmp_path / "p.toml").write_text("[matrices]\nA = [[0.1]]\nA1 = [[-3]]\ntau = [1]\nB = [[1]]\nC = [[1]]")
    problem = load(tmp_path / "p.toml")
    with pytest.raises(NoAnswerError) as caught:
        hinf_norm(problem)
    write_hinf(path, caught.value.result, problem)
    assert "unstable" in plot_file(path, picture)


def test_formats_and_refusals(tmp_path, monkeypatch):
    path = tmp_path / "rom.h5"
    reduce(**diffusion(20).matrices(), order=2).save(path)
    for suffix, start in {"svg": b"<?xml", "pdf": b"%PDF"}.items():
        plot_file(path, tmp_path / f"p.{suffix}")
        assert (tmp_path / f"p.{suffix}").read_bytes().startswith(start)
    (tmp_path / "other.mat").write_bytes(b"not a matrix")
    for source, output, message in [
        (path, "p.jpg", "must end in"),
        (path, "none/p.png", "no folder"),
        (tmp_path / "none.h5", "p.png", "no such file"),
        (tmp_path / "other.mat", "p.png", "not a reduced model"),
        (launch.ROOT / "inputs" / "rlc-line.toml", "p.png", "nothing to plot"),
    ]:
        with pytest.raises(InputError, match=message):
            plot_file(source, tmp_path / output)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        plot_file(path, tmp_path / "p.png")
    assert not (tmp_path / "p.png").exists()


def test_command_needs_neither_a_display_nor_mpi(tmp_path):
    reduce(**diffusion(20).matrices(), order=2).save(tmp_path / "rom.h5")
    script = "import sys; sys.modules['mpi4py'] = None; from parric.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "plot", tmp_path / "rom.h5", "-o", tmp_path / "p.png"]
    done = launch.finish(launch.start(command, env={"DISPLAY": "", "MPLBACKEND": "TkAgg"}))
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
