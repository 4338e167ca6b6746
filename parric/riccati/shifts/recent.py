"""The subspace that shifts are projected on."""

from itertools import groupby

import numpy as np

from parric.arrays import Block
from parric.linalg.pencil import Pencil
from parric.linalg.tall import Columns, orthonormal_basis


class RecentColumns:
    """The latest columns, in no order, with their products with A' and E', each computed once."""

    def __init__(self, pencil: Pencil, expected: int) -> None:
        self._pencil = pencil
        self._U, self._AU, self._EU = (Columns(pencil.rows.count, expected) for _ in range(3))
        self._places_by_age: list[int] = []
        self._without_products: set[int] = set()

    @property
    def width(self) -> int:
        return self._U.width

    def add(self, block: Block, capacity: int) -> None:
        for column in block.T[-capacity:]:
            if self.width < capacity:
                place = self.width
                for store in (self._U, self._AU, self._EU):
                    store.extend(1)
            else:
                place = self._places_by_age.pop(0)
            self._U.block[:, place] = column
            self._places_by_age.append(place)
            self._without_products.add(place)

    def with_products(self) -> tuple[Block, Block, Block]:
        """Collective. U, A'U and E'U."""
        U, identity = self._U.block, self._pencil.E.part is None
        for _, run in groupby(enumerate(sorted(self._without_products)), lambda pair: pair[1] - pair[0]):
            places = [place for _, place in run]
            span = slice(places[0], places[-1] + 1)
            self._AU.block[:, span] = self._pencil.apply_A(U[:, span])
            if not identity:
                self._EU.block[:, span] = self._pencil.apply_E(U[:, span])
        self._without_products.clear()
        return U, self._AU.block, U if identity else self._EU.block

    def orthonormal(self) -> Block:
        """Collective."""
        rows, U = self._pencil.rows, self._U.block
        norms = np.sqrt(rows.sum(np.einsum("ij,ij->j", U, U)))
        return orthonormal_basis(rows, U / np.where(norms > 0, norms, 1))
