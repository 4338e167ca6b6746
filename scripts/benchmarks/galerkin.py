"""What a Galerkin projection on the columns of CFQADI's factor would save, in steps, and what one costs."""

import logging
import time

import numpy as np
from harness import data_folder, print_table

import parric
from parric.gallery import build
from parric.linalg.blocks.lowrank import LowRank, signed_factor
from parric.linalg.blocks.tall import orthonormal_basis
from parric.linalg.ranks import communicator
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import measured
from parric.riccati.cfqadi.iteration import Cfqadi
from parric.riccati.defect import defect_at_zero
from parric.riccati.dense.solver import solve_dense
from parric.riccati.equation import make_equation
from parric.riccati.options import Options


def compare(problem: parric.Problem) -> list[object]:
    equation, rows = make_equation(problem), problem.rows
    with Pencil(rows, problem.A, problem.E) as pencil:
        defect = defect_at_zero(equation, pencil)
        iteration, steps, stepping, galerkin_steps, projecting = Cfqadi(defect, Options()), 0, 0.0, None, 0.0
        while iteration.residual > 1e-8:
            started = time.process_time()
            steps += len(iteration.step(1e-8, 1000))
            stepping += time.process_time() - started
            if galerkin_steps is None and iteration.residual < 1e-5:
                started = time.process_time()
                U = orthonormal_basis(rows, iteration.solution().L)
                A, E = (rows.inner(U, operator.apply(U)) for operator in (pencil.A, pencil.E))
                B, Ct = rows.inner(U, equation.B), rows.inner(U, equation.Ct)
                M, signs = signed_factor(solve_dense(A, B @ B.T, Ct @ Ct.T, E, lean=True).X)
                projecting = time.process_time() - started
                if measured(equation, defect, LowRank(np.asfortranarray(U @ M), signs)).residual <= 1e-8:
                    galerkin_steps = steps
    return [steps, galerkin_steps or "more", f"{projecting / stepping * steps:.0f}"]


if __name__ == "__main__":
    logging.disable()
    problems = {
        "rail, n = 20,209": parric.load(data_folder() / "models/rail_20209.mat"),
        "2d, n = 40,000": build("convection-diffusion-2d", {"grid": 200}, communicator()),
        "3d, n = 8,000": build("convection-diffusion-3d", {"grid": 20}, communicator()),
    }
    header = ["model", "steps", "steps with projection", "one projection costs, in steps"]
    print_table(header, [[name, *compare(problem)] for name, problem in problems.items()])
