"""The subspace that shifts are projected on."""

from functools import partial

import numpy as np

from parric.arrays import Array, Block
from parric.linalg.blocks.operator import Operator
from parric.linalg.blocks.tall import Columns, orthonormal_basis, side_by_side
from parric.linalg.solvers.pencil import Pencil


class RecentColumns:
    """The latest columns U, in no order. Each entry of U'U, U'A'U and U'E'U is computed once."""

    def __init__(self, pencil: Pencil, expected: int) -> None:
        self._pencil = pencil
        self._U = Columns(pencil.rows.count, expected)
        self._places_by_age: list[int] = []
        self._unprojected: set[int] = set()
        self._projections = np.zeros((3, 0, 0))

    @property
    def block(self) -> Block:
        return self._U.block

    @property
    def width(self) -> int:
        return self._U.width

    def add(self, block: Block, capacity: int) -> None:
        for column in block.T[-capacity:]:
            if self.width < capacity:
                place = self.width
                self._U.extend(1)
            else:
                place = self._places_by_age.pop(0)
            self.block[:, place] = column
            self._places_by_age.append(place)
            self._unprojected.add(place)

    def projections(self, others: list[Block]) -> list[Array]:
        """Collective. U'U, U'A'U, U'E'U, and U' times each of the others, from one pass over U."""
        pencil, places = self._pencil, sorted(self._unprojected)
        new = self.block.T[places].T
        blocks = [new]

        def add_image(operator: Operator, transposed: bool) -> int:
            if operator.part is None:
                return 0
            blocks.append(operator.apply(new, transposed))
            return len(blocks) - 1

        # For each matrix M, which blocks give the new columns of U'MU and its new rows.
        sources = [(0, 0)]
        for operator in (pencil.A, pencil.E):
            forward = add_image(operator, pencil.transposed)
            sources.append((forward, forward if operator.symmetric else add_image(operator, not pencil.transposed)))
        products = np.hsplit(
            pencil.rows.inner(self.block, side_by_side(blocks + others)),
            np.cumsum([block.shape[1] for block in blocks + others])[:-1],
        )
        growth = (0, self.width - self._projections.shape[1])
        self._projections = np.pad(self._projections, ((0, 0), growth, growth))
        for projection, (forward, backward) in zip(self._projections, sources, strict=True):
            projection[places] = products[backward].T
            projection[:, places] = products[forward]
        self._unprojected.clear()
        return [*self._projections, *products[len(blocks) :]]

    def orthonormal(self) -> Block:
        """Collective. In the geometry of `tested_by`."""
        rows, seen = self._pencil.rows, partial(tested_by, self._pencil)
        norms = np.sqrt(rows.sum(np.einsum("ij,ij->j", images := seen(self.block), images)))
        return orthonormal_basis(rows, self.block / np.where(norms > 0, norms, 1), seen=seen)


def tested_by(pencil: Pencil, U: Block) -> Block:
    """Collective. With a singular E, the algebraic rows of U may dwarf the others, and say nothing of the modes."""
    return U if pencil.finite is None else pencil.apply_E(U)
