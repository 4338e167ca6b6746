"""Runs of the command line that are disturbed, and what they must come to."""

import json
import os
import random
import re
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from launch import finish, start

# Open MPI otherwise waits seconds for the other ranks of a failed job.
QUICK_END = {"OMPI_MCA_odls_base_sigkill_timeout": "0"}


def model_file(folder, grid=24, table=""):
    path = Path(folder) / "model.toml"
    path.write_text(f'[model]\nname = "convection-diffusion-2d"\ngrid = {grid}\ninputs = 2\noutputs = 3\n{table}')
    return path


def faulty_command(**fault):
    return [sys.executable, str(Path(__file__).with_name("faulty.py")), json.dumps(fault)]


def start_faulty(arguments, ranks=1, **fault):
    return start([*faulty_command(**fault), *arguments], ranks, env=QUICK_END)


def feedback_in(path):
    with h5py.File(path, "r") as file:
        assert file.attrs["converged"] and file.attrs["residual"] <= file.attrs["tol"]
        return file["K"][()]


def distance(K, reference):
    return np.linalg.norm(K - reference) / np.linalg.norm(reference)


def killed_run(arguments, ranks, chance):
    """Kill one rank, at a moment soon after a step or inside a write. The run may get to its end first."""
    rank = chance.randrange(ranks)
    if chance.random() < 0.5:
        count, fraction = chance.randint(1, 60), chance.random()
        return finish(start_faulty(arguments, ranks, fault="write", rank=rank, count=count, fraction=fraction))
    steps, delay = chance.randint(1, 4), chance.uniform(0, 0.02)
    process, seen = start_faulty(arguments, ranks, fault="none", rank=rank), ""
    while piece := os.read(process.stderr.fileno(), 4096).decode():
        seen += piece
        if seen.count("  residual ") >= steps and (victim := re.search(r"process (\d+)\n", seen)):
            time.sleep(delay)
            with suppress(ProcessLookupError):
                os.kill(int(victim[1]), signal.SIGKILL)
            break
    done = finish(process)
    done.stderr = seen + done.stderr
    return done


def survive_kills(folder, options, reference, kills, seed, grid=24):
    """Solve again and again until so many runs were killed. Returns each K's distance from the reference."""
    chance, distances = random.Random(seed), []
    checkpoint, result = Path(folder) / "checkpoint.h5", Path(folder) / "result.h5"
    arguments = ["solve", model_file(folder, grid), "-o", result, "--tol", "1e-11", *options]
    arguments += ["--checkpoint", checkpoint, "--checkpoint-every", "0"]
    while kills:
        checkpoint.unlink(missing_ok=True)
        safe = 0
        while True:
            ranks = chance.randint(1, 3)
            done = (
                killed_run(arguments, ranks, chance) if kills else finish(start_faulty(arguments, ranks, fault="none"))
            )
            resumed = re.search(r"resuming \w+ from .* at step (\d+)", done.stderr)
            resumed_at = int(resumed[1]) if resumed else 0
            assert resumed_at >= safe and "warning" not in done.stderr, done.stderr
            if done.returncode == 0:
                break
            assert done.returncode in (-signal.SIGKILL, signal.SIGKILL, 128 + signal.SIGKILL), done.stderr
            kills -= 1
            # Only the step that was being saved may be lost.
            safe = [resumed_at, resumed_at, *map(int, re.findall(r"step +(\d+)  residual", done.stderr))][-2]
            if checkpoint.exists():
                with h5py.File(checkpoint, "r") as file:
                    assert file.attrs["format"] == "parric-checkpoint" and file["values"][()].size
        distances.append(distance(feedback_in(result), reference))
    return distances
