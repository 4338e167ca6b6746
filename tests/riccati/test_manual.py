import re

import h5py
from launch import ROOT


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/solve.md").read_text(), re.DOTALL)
    exec(example, {})
    with h5py.File("result.h5") as file:
        assert file["K"].shape == (1, 2000)
