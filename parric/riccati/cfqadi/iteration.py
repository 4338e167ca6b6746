"""CFQADI (Wong and Balakrishnan), run on a factor W of the residual as in RADI (Benner, Bujanovic, Kuerschner, Saak).

A step solves with the closed loop N = A - B F' for one or more shifts, which gives a real V with

    N'V + E'V Sigma = W h.

With T the signs of the residual W T W', and Y the solution of Sigma'Y + Y Sigma + h'Th + V'B inv(R) B'V = 0,

    X += V inv(Y) V',       W += E'V inv(Y) h'T,       F += E'V inv(Y) V'B inv(R).

For one real shift this gives the iterates of the paper's equation (12); several at once give the same X as one by one.
"""

from functools import partial

import numpy as np

from parric.arrays import Array, Block
from parric.errors import LinearSolveError, NotConvergedError
from parric.linalg.blocks.lowrank import LowRank
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import Columns, add_product, side_by_side, times
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.solvers.feedback import FeedbackSolves
from parric.riccati.cfqadi.shifts.strategies import shift_strategy
from parric.riccati.cfqadi.step_algebra import real_form, step_coefficients
from parric.riccati.defect import Defect
from parric.riccati.options import Options
from parric.system.keeping import State

# Tried in turn when a shift lies on an eigenvalue of -A, as happens for an unstable A.
_NUDGES = (1.0, 1.1, 0.7)


class Cfqadi:
    name = "cfqadi"
    default_max_steps = 2000
    patience = 100

    def __init__(self, defect: Defect, options: Options, state: State | None = None) -> None:
        self.defect, self.pencil, self.rows = defect, defect.pencil, defect.pencil.rows
        # One block, because each step solves with both and updates both.
        self._WF = side_by_side([defect.residual.L, defect.F])
        self.W, self.F = np.hsplit(self._WF, [defect.residual.width])
        self._solves = FeedbackSolves(self.pencil, defect.B)
        self.columns = None if options.feedback_only else Columns(self.rows.count)
        self.signs = np.zeros(0)
        # W = W0 + E'L weights, so a checkpoint with L needs no W.
        self.weights = np.zeros((0, self.W.shape[1]))
        # An estimate of how far inexact solves have moved the true residual from W T W'.
        self.drift = 0.0
        self.steps = 0
        # The least residual after a step, and the number of columns then.
        self._best = (np.inf, 0)
        self.strategy = shift_strategy(options.shifts, defect)
        if state is not None:
            self._restore(state)
        self._measure()

    def step(self, target: float, steps_left: int) -> list[complex]:
        shifts = _within(self.strategy.next_shifts(self.W, self.F, self.residual, target), steps_left)
        for nudge in _NUDGES:
            try:
                self._advance([nudge * shift for shift in shifts], target, last_try=nudge == _NUDGES[-1])
                break
            except LinearSolveError:
                if nudge == _NUDGES[-1]:
                    raise
        return [nudge * each for shift in shifts for each in ([shift, shift.conjugate()] if shift.imag else [shift])]

    @phase("updates")
    def _advance(self, shifts: list[complex], target: float, last_try: bool) -> None:
        rows, defect, T = self.rows, self.defect, self.defect.residual.signs
        # An error in V costs in proportion to the residual, so iterative solves may relax as it falls.
        # Without a factor, no residual is recomputed, and the errors of all steps count in full.
        share = 0.06 if self.columns is not None else 0.01 * max(0.4 - self.drift / target, 0.01)
        accuracy = min(max(share * target / self.residual, 1e-13), 1e-2)
        solved, P, solved_B = self._solves.solve(shifts, self._WF, accuracy)
        # V = solved P is never formed.
        VB = P.T @ solved_B
        step = on_root(rows.comm, lambda: step_coefficients(shifts, T, VB, defect.R_inverse))
        L = times(solved, P @ step.M, None if self.columns is None else self.columns.spare(len(step.M)))
        EL = self.pencil.apply_E(L)
        drift = self._drift(shifts, solved, P, VB, step.M, EL)
        allowed = (20 * share if self.pencil.solves.plan.iterative else 0.1) * target
        if not np.isfinite(drift) or (drift > max(allowed, 1e-9 * self.scaled) and not last_try):
            raise LinearSolveError("the shifted solves are too inaccurate for the tolerance")
        self.drift += drift
        self.steps += L.shape[1] // len(T)
        gain = step.signs[:, None] * (step.M.T @ VB) @ defect.R_inverse
        add_product(self._WF, EL, np.hstack([step.weights, gain]))
        self.signs = np.concatenate([self.signs, step.signs])
        if self.columns is not None:
            self.columns.extend(L.shape[1])
            self.weights = np.vstack([self.weights, step.weights])
        self.strategy.observe(L)
        self._measure()

    def _drift(self, shifts: list[complex], solved: Block, P: Array, VB: Array, M: Array, EL: Block) -> float:
        """An estimate of the error that this step leaves in W T W', from one random combination of its columns."""
        Sigma, h = real_form(shifts, self.W.shape[1])
        mix = np.random.default_rng(len(M)).choice([-1.0, 1.0], (len(M), 1))
        x = M @ mix
        Vx, VSigmax = np.hsplit(times(solved, P @ np.hstack([x, Sigma @ x])), 2)
        error = self.pencil.apply_A(Vx) + self.pencil.apply_E(VSigmax) - self._WF @ np.vstack([h @ x, VB.T @ x])
        squares = self.rows.sum(np.array([np.linalg.norm(block) ** 2 for block in (error, EL @ mix)]))
        return float(2 * np.sqrt(squares.prod()) / self.defect.scale)

    def _measure(self) -> None:
        self.residual, self.scaled = self.defect.relative(
            partial(LowRank(self.W, self.defect.residual.signs).norm, self.rows)
        )
        if self.steps:
            self._best = min(self._best, (self.residual, len(self.signs)))
        if not self.scaled <= 1e12:
            raise NotConvergedError("the iteration diverges")

    def solution(self) -> LowRank | None:
        return None if self.columns is None else self.defect.X0 + LowRank(self.columns.block, self.signs)

    def best(self) -> tuple[LowRank | None, float]:
        if self.columns is None or not self.steps:
            return self.solution(), self.residual
        residual, width = self._best
        return self.defect.X0 + LowRank(self.columns.block[:, :width], self.signs[:width]), residual

    @staticmethod
    def stored_solution(rows: Rows, state: State) -> LowRank | None:
        return LowRank(state.growing["L"], state.small["signs"]) if "L" in state.growing else None

    def state(self) -> State:
        small = {"signs": self.signs, "weights": self.weights, "drift": np.array(self.drift)}
        small["steps"] = np.array(self.steps)
        if self.columns is None:
            return State(changing={"W": self.W, "F": self.F}, small=small)
        return State(growing={"L": self.columns.block}, small=small)

    def _restore(self, state: State) -> None:
        self.signs, self.weights, self.drift = state.small["signs"], state.small["weights"], float(state.small["drift"])
        self.steps, L = int(state.small["steps"]), state.growing.get("L", self.rows.zeros(0))
        self.strategy.recall(self.steps, L)
        if "L" in state.growing:
            self.W += self.pencil.apply_E(times(L, self.weights))
            self.F += (
                self.pencil.apply_E(LowRank(L, self.signs).apply(self.rows, self.defect.B)) @ self.defect.R_inverse
            )
            if self.columns is not None:
                self.columns.append(L)
        else:
            self.W[:], self.F[:] = state.changing["W"], state.changing["F"]


def _within(shifts: list[complex], steps: int) -> list[complex]:
    """As many of the shifts as fit into so many steps. A real shift stands in for a pair that does not."""
    counts = np.cumsum([2 if shift.imag else 1 for shift in shifts])
    return shifts[: int((counts <= steps).sum())] or [complex(-abs(shifts[0]))]
