"""What the benchmarks share: timing a process with its peak memory, and an environment for the peers."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PEERS = ("pymor", "slycot", "control", "h5py")
ENVIRONMENT = {
    # The peers have their bytecode from pip.
    **{name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"},
    "PYTHONPATH": str(ROOT),
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # MUMPS polls for messages at every front, and yielding there doubles its time.
    "OMPI_MCA_mpi_yield_when_idle": "0",
}


@dataclass(frozen=True)
class Run:
    seconds: float
    # Of the process, or of the rank, that used most.
    peak_megabytes: float
    output: dict[str, Any]


def timed(command: Sequence[Any]) -> Run:
    """Run a command whose last line of output is a JSON object."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), env=ENVIRONMENT, stdout=output, stdin=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} ended with {process.returncode}\n{text}")
    return Run(seconds, usage.ru_maxrss / 1024, json.loads(text.splitlines()[-1]))


def parric(*arguments: Any, ranks: int = 2) -> Run:
    """The whole process, start-up and files included."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    return timed([*launcher, sys.executable, "-m", "parric", *arguments, "--json", "--quiet"])


def peer_python() -> Path:
    """PARRIC_PEER_PYTHON, or an environment of the peers' own: their NumPy must not replace PETSc's."""
    if "PARRIC_PEER_PYTHON" in os.environ:
        return Path(os.environ["PARRIC_PEER_PYTHON"])
    home = ROOT / ".venv-peers"
    if not (home / "ready").exists():
        print(f"installing {', '.join(PEERS)} into {home}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", *PEERS], check=True, stdout=sys.stderr)
        (home / "ready").touch()
    return home / "bin/python"


def data_folder() -> Path:
    if not os.environ.get("PARRIC_TEST_DATA"):
        sys.exit("set PARRIC_TEST_DATA to the folder of public benchmark data; see docs/development.md")
    return Path(os.environ["PARRIC_TEST_DATA"])


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{names[0].partition(': ')[2] if names else platform.processor()}, {os.cpu_count()} cores"


def print_table(header: Sequence[str], lines: Sequence[Sequence[Any]]) -> None:
    for cells in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
