"""What rounding does at a very sharp resonance, where the slightest move of the pole changes the response."""

from dataclasses import dataclass

import numpy as np

from parric.arrays import Array
from parric.linalg.blocks.lowrank import EPS
from parric.system.dense import DenseSystem

# At a pole with less frequency per damping, the allowance for the values covers rounding.
_VERY_SHARP = 100.0
# The relative error that the projection leaves in the entries of A.
_ENTRY_ERROR = 20 * EPS


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`error` is how far rounding in the system's own A can move G.

    Rounding in the full model's A can do more, and shows best at `frequencies`: one, or none without such a resonance.
    """

    error: float
    frequencies: Array


def sensitivity(system: DenseSystem) -> Sensitivity:
    """To first order, a change dA moves G by C R dA R B, with R the resolvent."""
    poles = system.undelayed_poles
    frequencies = poles.imag[poles.imag > _VERY_SHARP * abs(poles.real)]
    if not len(frequencies):
        return Sensitivity(0.0, frequencies)
    if (modal := system.diagonalized) is not None:
        # Trying each of so many would cost more than the reduction. The residue over the damping squared ranks them.
        residues = np.linalg.norm(system.C @ modal.right, axis=0) * np.linalg.norm(modal.left @ system.B, axis=1)
        ranks = (residues * abs(poles) / poles.real**2)[poles.imag > _VERY_SHARP * abs(poles.real)]
        frequencies = frequencies[np.argsort(-ranks)[:8]]
    magnitudes, by_entries, by_norm = abs(system.A), [], []
    for frequency in frequencies:
        left, right = map(abs, system.resolvent_sides(frequency))
        by_entries.append(np.linalg.norm(left @ magnitudes @ right))
        by_norm.append(np.linalg.norm(left) * np.linalg.norm(right))
    return Sensitivity(_ENTRY_ERROR * float(np.max(by_entries)), frequencies[[np.argmax(by_norm)]])
