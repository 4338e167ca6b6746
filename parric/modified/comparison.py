"""How far apart two symmetric matrices in factored form are."""

import logging
from dataclasses import dataclass

import numpy as np

from parric.arrays import Array, Block
from parric.errors import InputError
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import spectral_radius, triangular_factor
from parric.linalg.ranks import on_root
from parric.modified.checks import rank_tolerance
from parric.modified.subspaces import principal_angles

log = logging.getLogger(__name__)

# (L, D) for L D L', with this rank's rows of L, and None for the identity.
Factors = tuple[Block, Array | None]

_MOST_DIRECTIONS = 10
_LEADING = 1e-6
_GAP = 1e-3


@dataclass(frozen=True)
class Comparison:
    """`difference` is |X1 - X2| / max(|X1|, |X2|) in the 2-norm; `angles` ascend, in radians."""

    difference: float
    angles: Array
    norms: tuple[float, float]
    ranks: tuple[int, int]


def compare_factors(rows: Rows, first: Factors, second: Factors, dimension: int | None = None) -> Comparison:
    """Collective. The difference, and the angles between the spaces of the `dimension` leading eigenvectors.

    By default these are up to ten whose eigenvalues are not negligible, ending at a gap.
    """
    # In an orthonormal basis of both factors, everything is small and nothing has been squared.
    R = triangular_factor(rows, first[0], second[0])
    split = first[0].shape[1]
    return on_root(rows.comm, lambda: _compare([(R[:, :split], first[1]), (R[:, split:], second[1])], dimension))


def _compare(pair: list[Factors], dimension: int | None) -> Comparison:
    X1, X2 = (L @ L.T if D is None else L @ D @ L.T for L, D in pair)
    (sizes1, V1), (sizes2, V2) = (_leading_directions(*factors) for factors in pair)
    norms = float(sizes1.max(initial=0)), float(sizes2.max(initial=0))
    ranks = len(sizes1), len(sizes2)

    def ends_at_gap(count: int) -> bool:
        return all(sizes[count:].max(initial=0) < (1 - _GAP) * sizes[count - 1] for sizes in (sizes1, sizes2))

    if dimension is None:
        most = min(_MOST_DIRECTIONS, *(np.sum(sizes > _LEADING * sizes.max(initial=0)) for sizes in (sizes1, sizes2)))
        dimension = next(filter(ends_at_gap, [*range(most, 0, -1), *range(most + 1, min(ranks) + 1)]), most)
    elif not 1 <= dimension <= min(ranks):
        raise InputError(f"the dimension must lie between 1 and the smaller rank, {min(ranks)}; it is {dimension}")
    if dimension and not ends_at_gap(dimension):
        log.warning(
            "eigenvalues %d and %d of X are nearly equal, so the largest angles say little", dimension, dimension + 1
        )
    angles = principal_angles(V1[:, :dimension], V2[:, :dimension])
    return Comparison(spectral_radius(X1 - X2) / (max(norms) or 1.0), angles, norms, ranks)


def _leading_directions(L: Array, D: Array | None) -> tuple[Array, Array]:
    """The magnitudes of the eigenvalues of L D L' that are above rounding, descending, and their vectors."""
    if D is None:
        V, sizes, _ = np.linalg.svd(L, full_matrices=False)
    else:
        values, V = np.linalg.eigh(L @ D @ L.T)
        order = np.argsort(-abs(values))
        sizes, V = abs(values[order]), V[:, order]
    kept = sizes > rank_tolerance(None, len(L)) * sizes.max(initial=0)
    return sizes[kept] ** (2 if D is None else 1), V[:, kept]
