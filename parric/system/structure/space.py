"""One M-orthonormal basis U for q and q', grown by solves with K + sD + s^2 M. All calls are collective.

Galerkin projection on it keeps M, D and K definite. At each frequency the projected structure leaves a force over.
A step takes the largest such force and solves with it, at a pole s near its frequency, which gives a rational Krylov
space. Real poles do: the modes come out as in Lanczos's method, where ADI needs a complex shift beside each.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from parric.arrays import Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.basis import Basis
from parric.linalg.blocks.lowrank import EPS
from parric.linalg.blocks.operator import Operator, diagonal, row_sums
from parric.linalg.blocks.tall import Columns, side_by_side, times
from parric.linalg.memory import memory_per_rank
from parric.linalg.owner import Owner
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.solvers.definite import Combinations
from parric.system.structure.choice import Choice, Rules, choose_step
from parric.system.structure.form import Pair, Structure
from parric.system.structure.modes import Modes

# Beyond this, each small equation takes most of a minute.
_MOST_COLUMNS = 720
# Random combinations of the rows, which tell the size of a force to some tens of percent.
_SKETCH = 24
# Choosing costs the cube of the columns, so with each so many more, a choice serves for one more solve.
_COLUMNS_PER_REPEAT = 96
# In steps. Up to this cost of a factorization, a complex one is affordable.
_CHEAP_FACTORIZATION = 5.0


def suits_projection(structure: Structure) -> bool:
    """Not for a chain or a set of oscillators whose shortest waves ring: all modes count, and ADI's steps are cheap."""
    if not structure.symmetric or structure.plan.iterative:
        return False
    rows, damping = structure.rows, structure.D.part
    coupling = (row_sums(damping) - abs(diagonal(rows, damping))) / structure.masses[:, 0]
    smoothed = rows.sum(np.count_nonzero(coupling > 0.05 * structure.top_frequency)) > rows.n / 4
    return bool(smoothed or structure.plan.factor_cost >= 1)


@dataclass
class Progress:
    """The last pole, how many solves there were, and the largest force that is left, as the `Space` measures it."""

    pole: complex = 0j
    solves: int = 0
    left: float = np.inf


class Space(Owner):
    """For the response to some loads, of the structure with D' and K' if `transposed`.

    A force that is left over counts by its square over that of the loads. `by_gain` divides that by the frequency
    and the damping there, which estimates what it adds to the response.
    """

    def __init__(self, structure: Structure, loads: Pair, transposed: bool = False, by_gain: bool = False) -> None:
        super().__init__()
        self.structure, self.rows, self.loads, self._by_gain = structure, structure.rows, loads, by_gain
        self._transposed, self.progress = transposed and not structure.reciprocal, Progress()
        roots, terms = np.sqrt(structure.masses), [structure.K, structure.D]
        self._basis = Basis(self.rows, structure.M.apply, partial(np.multiply, roots))
        self._solver: Combinations | None = None
        self._owned.callback(self.release)
        self._mixes = self.rows.random(_SKETCH, seed=37) / (np.sqrt(_SKETCH) * roots)
        self._sketched_loads = self.rows.inner(self._mixes, loads[1])
        # U'KU and U'DU; the sketches of KU, DU and MU; and U'Ma beside U'f.
        self._matrices, self._sketches = np.zeros((2, 0, 0)), np.zeros((3, _SKETCH, 0))
        self._coordinates = np.zeros((0, 2 * loads[0].shape[1]))
        self._thin = side_by_side([structure.M.apply(loads[0]), loads[1]])
        # What rounding the entries of each column leaves in its Kq, and in its Dv.
        self._noise = np.zeros((2, 0))
        self._stiffness = np.array([diagonal(self.rows, M.part) for M in terms]) ** 2 / structure.masses.T
        self._images = [Columns(self.rows.count) for _ in range(2)]
        self._choice: Choice | None = None
        fitting = memory_per_rank(self.rows.comm) / (16 * 8 * np.diff(self.rows.offsets).max())
        self._most_columns = min(max(_MOST_COLUMNS, 25 * loads[0].shape[1]), fitting)
        self.exhausted = False

    @property
    def U(self) -> Block:
        return self._basis.V

    @property
    def images(self) -> list[Block]:
        """KU and DU."""
        return [columns.block for columns in self._images]

    @property
    def full(self) -> bool:
        return self.U.shape[1] >= self._most_columns

    def modes(self) -> Modes:
        """Not collective."""
        (K, D), (a, f) = self._matrices, np.hsplit(self._coordinates, 2)
        return Modes.of(K, D, a, f, self.structure.top_frequency)

    def apply(self, matrix: Operator, block: Block) -> Block:
        return matrix.apply(block, self._transposed)

    def release(self) -> None:
        """Free the factors, to make room."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def step(self, goal: float, frequency: float | None = None) -> None:
        """Towards a largest force of `goal`, or else at the given frequency. Sets `exhausted` if nothing is left."""
        structure, (a, f), before = self.structure, self.loads, self.U.shape[1]
        if not self.progress.solves:
            self.add(a)
            pole, forces = complex(1e-6 * structure.top_frequency), f + self.apply(structure.D, a)
        else:
            choice = self._choice if frequency is None and self._choice else self._choose(goal, frequency)
            KU, DU = self.images
            pole, forces = choice.pole, f @ choice.mix - times(KU, choice.q) - times(DU, choice.v)
            forces = forces - structure.M.apply(times(self.U, self.rows.inner(self.U, forces)))
        for _ in range(1 + before // _COLUMNS_PER_REPEAT):
            width, (pole, solved) = self.U.shape[1], self._solved(pole, forces)
            self.add(solved)
            forces = structure.M.apply(self.U[:, width : width + forces.shape[1]])
        self.progress.pole, self.progress.solves = pole, self.progress.solves + 1
        self._choice = self._choose(goal, None) if self.U.shape[1] else None
        self.progress.left = self._choice.left if self._choice else 0.0
        self.exhausted = self.U.shape[1] in (before, self.rows.n) or not self.progress.left

    def _solved(self, pole: complex, forces: Block) -> tuple[complex, Block]:
        """A pole may lie on an eigenvalue: of a free body, or of a structure that has buckled."""
        structure = self.structure
        terms = [M.part for M in (structure.K, structure.D, structure.M)]
        self._solver = self._solver or Combinations(self.rows, terms, structure.reciprocal, structure.plan)
        for nudge in (1.0, 1.3, 1e3):
            s = nudge * pole
            try:
                solved = self._solver.solve([1.0, s, s * s], forces, self._transposed)
                break
            except LinearSolveError:
                if nudge == 1e3:
                    raise
        return s, side_by_side([solved.real, solved.imag]) if s.imag else solved

    def add(self, block: Block, orthonormal: bool = False) -> None:
        old = self.U.shape[1]
        if orthonormal:
            self._basis.columns.append(block)
        elif self.rows.norm(block):
            self._basis.extend(np.array(block, order="F"), 0)
        if self.U.shape[1] > old:
            self._project(old)

    @phase("updates")
    def _project(self, old: int) -> None:
        structure, U, new = self.structure, self.U, self.U[:, old:]
        # For a smooth q, the terms of Kq cancel, which would cost the low modes half their digits.
        images = [M.apply_accurately(new) for M in (structure.K, structure.D)]
        mirrored = images if structure.reciprocal else [M.apply(new, True) for M in (structure.K, structure.D)]
        images, mirrored = (mirrored, images) if self._transposed else (images, mirrored)
        columns, rows = (np.array(np.hsplit(self.rows.inner(U, side_by_side(each)), 2)) for each in (images, mirrored))
        self._matrices = np.block(
            [[self._matrices, columns[:, :old]], [rows[:, :old].swapaxes(1, 2), columns[:, old:]]]
        )
        for stored, image in zip(self._images, images, strict=True):
            stored.append(image)
        sketches = self.rows.inner(self._mixes, side_by_side([*images, structure.M.apply(new)]))
        self._sketches = np.concatenate([self._sketches, np.hsplit(sketches, 3)], axis=2)
        self._coordinates = np.vstack([self._coordinates, self.rows.inner(new, self._thin)])
        self._noise = np.hstack([self._noise, EPS * np.sqrt(self.rows.sum(self._stiffness @ new**2))])

    @phase("shifts")
    def _choose(self, goal: float, frequency: float | None) -> Choice:
        plan, top = self.structure.plan, self.structure.top_frequency

        def choose() -> Choice:
            modes, (K, D, M) = self.modes(), self._sketches
            left_over = K - M @ self._matrices[0], D - M @ self._matrices[1]
            loads = self._sketched_loads - M @ np.hsplit(self._coordinates, 2)[1]
            cheap = plan.factor_cost < _CHEAP_FACTORIZATION and not plan.iterative
            rules = Rules(goal, top, self._by_gain, cheap, frequency)
            return choose_step(modes, loads, left_over, self._noise, self.progress.pole, rules)

        return on_root(self.rows.comm, choose)
