"""The Python examples of docs/reduction.md, run as they are printed."""

import importlib.util
import json
import os
import re
import sys

import launch
import numpy as np
import pytest

from parric.api.solve import solve
from parric.io.load import load

PAGE = (launch.ROOT / "docs" / "reduction.md").read_text()
FIRST, H5PY, PYMOR, CONTROL = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
SOURCE = launch.ROOT / "inputs" / "rlc-small.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    (folder / "inputs").symlink_to(SOURCE.parent)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        exec(FIRST, {})
    solve(SOURCE).save(folder / "result.h5")
    return folder


def python_with(package):
    if importlib.util.find_spec(package):
        return sys.executable
    if not os.environ.get("PARRIC_PEER_PYTHON"):
        pytest.skip(f"{package} is not installed, and PARRIC_PEER_PYTHON names no interpreter that has it")
    return os.environ["PARRIC_PEER_PYTHON"]


@pytest.mark.parametrize("package", ["h5py", "pymor", "control"])
def test_example_gives_the_response(package, folder):
    example = {"h5py": H5PY, "pymor": PYMOR, "control": CONTROL}[package]
    script = f"import sys; sys.modules['parric'] = None\n{example}\nprint([Gr.real.tolist(), Gr.imag.tolist()])"
    done = launch.finish(launch.start([python_with(package), "-c", script], cwd=folder))
    assert done.returncode == 0, done.stderr
    real, imaginary = np.array(json.loads(done.stdout.splitlines()[-1]))
    full = load(SOURCE)
    G = full.Ct.T @ np.linalg.solve((2j * full.E - full.A).toarray(), full.B) + full.D
    assert np.linalg.norm(G - real - 1j * imaginary, 2) <= 1e-3
