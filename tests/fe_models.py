"""Models that scikit-fem assembles: SI units, point ports, states in any order."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass


def shuffled(matrices, seed=0):
    order = np.random.default_rng(seed).permutation(matrices["B"].shape[0])
    moved = {name: sp.csr_matrix(M)[order][:, order] for name, M in matrices.items() if name in "AE"}
    return moved | {"B": matrices["B"][order], "C": matrices["C"][:, order]}, order


def steel_bracket(refinements=3, element=skfem.ElementTriP1):
    """Heat in an L-shaped steel sheet of 20 cm, refined at its corner, and the nodes of the edge that is held at 0."""
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    for radius in (0.3, 0.1, 0.03):
        mesh = mesh.refined(np.flatnonzero(np.hypot(*mesh.p[:, mesh.t].mean(axis=1)) < radius))
    basis = skfem.Basis(mesh.scaled(0.1), element())
    x, y = basis.doflocs

    def at(*points):
        return np.eye(basis.N)[[np.hypot(x - a, y - b).argmin() for a, b in points]]

    matrices = {"A": -45 * 2e-3 * laplace.assemble(basis), "E": 3.7e6 * 2e-3 * mass.assemble(basis)}
    return matrices | {"B": at((0.08, -0.08)).T, "C": at((-0.05, 0.09), (0, 0))}, np.isclose(x, -0.1)


def steel_beam(along, across):
    """M and K of a beam of 1 m by 10 cm by 5 cm, and the unknowns of its clamped end."""
    axes = (np.linspace(0, side, count + 1) for side, count in ((1, along), (0.1, across), (0.05, across)))
    basis = skfem.Basis(skfem.MeshHex.init_tensor(*axes), skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    M = skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v)).assemble(basis)
    return M, linear_elasticity(*lame_parameters(2.1e11, 0.3)).assemble(basis), basis.doflocs[0] == 0


def without(matrices, fixed):
    free = ~fixed
    kept = {name: sp.csr_matrix(matrices[name])[free][:, free] for name in "AE"}
    return kept | {"B": matrices["B"][free], "C": matrices["C"][:, free]}


def with_penalty(matrices, fixed, penalty):
    return matrices | {"A": sp.csr_matrix(matrices["A"] - sp.diags(penalty * fixed))}


def in_units(matrices, left, right, rate=1.0):
    """The same system with its equations times `left`, its states in units of `right`, and `rate` times as fast."""
    L, R = sp.diags(left), sp.diags(right)
    E = matrices.get("E", sp.eye(len(left)))
    return {"A": L @ matrices["A"] @ R, "E": L @ E @ R / rate, "B": L @ matrices["B"], "C": matrices["C"] @ R}


def random_units(n, seed=0):
    return 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, n))


def rod(n, heater=0.1, sensor=0.9, lumped=True):
    """Heat flow along a unit rod by linear elements, with a point heater and a point sensor."""
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="csr") * (n + 1)
    E = sp.diags([0, 1.0, 0] if lumped else [1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], (n, n), format="csr") / (n + 1)
    return {"A": A, "E": E, "B": np.eye(n, 1, -int(heater * n)), "C": np.eye(1, n, int(sensor * n))}
