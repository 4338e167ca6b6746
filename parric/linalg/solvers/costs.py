"""What sparse solves cost, in seconds of one core and in bytes. docs/performance.md checks the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from parric.arrays import Block, RowSlice
from parric.linalg.blocks.operator import diagonal, row_sums, scaled_matrix
from parric.linalg.blocks.rows import Rows
from parric.linalg.solvers.separator import separator_size

# The mean of a row's magnitudes over its diagonal entry: 2 for diffusion, and above 3 for elasticity and waves.
_DIFFUSIVE = 2.6
# One row above this may belong to an oscillator, which needs complex shifts.
_OSCILLATING = 6.0
_COLUMNS = 8
_FRONT_ROWS = 30


@dataclass(frozen=True)
class Work:
    """A typical run: its factorizations, its solves with 8 columns, and how many shifts and groups it keeps busy."""

    factorizations: int
    solves: int
    shifts: int
    groups: int
    # The part of the work that is one chain, whatever the groups.
    serial: float = 0.0


# Beyond four groups, the copies of the factors would take over three times the memory of a run on one rank.
ADI, FEW_POLES, ONE_POLE = Work(7, 23, 2, 4), Work(2, 14, 1, 4), Work(2, 20, 1, 1)
SWEEP = Work(32, 200, 16, 16, 0.3)


@dataclass(frozen=True)
class Shape:
    """A family of sparse matrices, as the model sees it. `width` is the size of a separator."""

    n: int
    nonzeros: int
    width: float
    symmetric: bool
    # Whether the first of them is like a diffusion operator, for which multigrid is made.
    diffusive: bool

    @classmethod
    def of(cls, rows: Rows, parts: Sequence[RowSlice], symmetric: bool, units: Block | None = None) -> "Shape":
        """Collective. `units` are those of a Plan."""
        if not parts:
            return cls(rows.n, rows.n, 1.0, symmetric, False)
        first = parts[0] if units is None else scaled_matrix(rows, parts[0], 1 / units, 1 / units)
        entries = diagonal(rows, first)
        ratios = row_sums(first) / np.where(entries != 0, abs(entries), np.inf)
        stored = max(part.size for part in parts)
        totals = rows.comm.bcast(rows.sum(np.array([stored, ratios.sum(), (entries > 0).sum(), (entries < 0).sum()])))
        diffusive = bool(totals[2:].max() == rows.n and totals[1] <= _DIFFUSIVE * rows.n)
        diffusive &= rows.max(ratios.max(initial=0.0)) <= _OSCILLATING
        return cls(rows.n, int(totals[0]), separator_size(rows, parts), symmetric, diffusive)

    @property
    def factor_entries(self) -> float:
        """This and the flops are nested dissection's counts, fitted on grids in two and three dimensions."""
        return min(6 * self.n * log2(self.width + 1) + 15 * self.width**2, self.n**2.0)

    @property
    def flops_per_row(self) -> float:
        return min(20.0 * self.width**3, self.n**3.0) / self.n

    @property
    def factor_cost(self) -> float:
        """A factorization's time over that of a step with it."""
        return min(0.7 + self.flops_per_row / 1e3, 2.5) + self.flops_per_row / 5e4

    @property
    def largest_group(self) -> int:
        """More ranks would get too few rows of the largest front."""
        return max(int(self.width / _FRONT_ROWS), 1)

    def direct_seconds(self, work: Work, size: int, count: int) -> float:
        """With `count` groups of `size` ranks."""
        shifts, n, size = min(count, work.shifts), self.n, min(size, self.largest_group)
        factoring = n * (2e-6 + 7e-11 * self.flops_per_row) * (0.6 if self.symmetric else 1) / size**0.66
        if size == 1:
            solving = (0.6e-6 * n + 6e-9 * self.factor_entries) * (0.35 if self.symmetric else 1)
        else:
            solving = (2.2e-6 * n + 6e-9 * self.factor_entries) / size**0.55
        solving *= 0.4 + 0.6 * ceil(_COLUMNS / (count // shifts)) / _COLUMNS
        # Shifts that are chosen at once are chosen less well.
        share = work.serial + (1 - work.serial) / shifts**0.8
        return 2e-6 * n + (work.factorizations * factoring + work.solves * solving) * share

    def multigrid_seconds(self, ranks: int) -> float:
        """A run of ADI. Across a wider mesh, more shifts need the coarse levels, and ranks wait on those.

        Longer rows come from finite elements, which take more iterations.
        """
        octaves = max(log2(self.n / self.width) - 3, 2)
        return 3.4e-7 * octaves * self.nonzeros**2 / self.n / ranks + 0.15 * log2(ranks)

    def direct_bytes(self, size: int, complex_shifts: bool = False) -> float:
        """On each rank of a group. Complex shifts, which ADI on diffusion seldom takes, need four times the room."""
        real = (6 if self.symmetric and not complex_shifts else 13) * self.factor_entries + 60 * self.nonzeros
        paired = complex_shifts or not (self.symmetric or self.diffusive)
        return real * (4 if paired else 1) * (1 if size == 1 else 1.3 / size)

    def multigrid_bytes(self, size: int) -> float:
        return (130 * self.nonzeros + 250 * self.n) / size
