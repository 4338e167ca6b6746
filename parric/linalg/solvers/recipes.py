"""The ways to solve a sparse system that this PETSc build has, best first."""

from dataclasses import replace
from functools import partial

from parric.linalg.runtime import has_package, user_option
from parric.linalg.solvers.ksp import Recipe

# Below this many flops per unknown, MUMPS spends more on its many small fronts than on arithmetic.
SMALL_FRONTS = 2e3
# Above it, the fronts are those of a three-dimensional mesh, on which MUMPS is fastest as it is.
_LARGE_FRONTS = 1e5
# Above it, nested dissection saves more than its longer analysis costs.
_HUGE_FRONTS = 5e5
# Only the form L L' refuses an indefinite matrix. Supernodes pay later than CHOLMOD assumes, counting the solves.
_CHOLMOD = {
    "mat_cholmod_final_asis": False,
    "mat_cholmod_final_ll": True,
    "mat_cholmod_supernodal_switch": 120,
    "mat_cholmod_print": 0,
}
# One sweep down and its mirror image up, which stays symmetric, at a third of the cost of PETSc's defaults.
_BOOMERAMG = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": 1,
        "agg_num_paths": 2,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
    }.items()
}
_SCHWARZ = {"pc_type": "asm", "sub_pc_factor_levels": 2, "sub_pc_factor_shift_type": "nonzero", "ksp_max_it": 3000}
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_factor_zeropivot": 1e-300, "ksp_max_it": 60}
_DIRECT_TYPES = ("lu", "cholesky")


def parallel_packages() -> list[str]:
    return [name for name in ("mumps", "superlu_dist") if has_package(name)]


def user_wants_iterative() -> bool:
    return user_option("pc_type") not in (None, *_DIRECT_TYPES)


def user_chose_solver() -> bool:
    return any(user_option(name) is not None for name in ("pc_type", "ksp_type"))


def direct_recipes(ranks: int, flops_per_row: float) -> list[Recipe]:
    """Those without pivoting come first where they are faster; a failed accuracy check moves on to the next."""
    meshlike = ranks == 1 and has_package("suitesparse") and flops_per_row <= _LARGE_FRONTS
    definite, general = [], []
    if has_package("mumps"):
        # Orderings: 2 is approximate minimum fill; 7 is PETSc's if it gives one, else the best nested dissection.
        ordered = {"mat_mumps_icntl_7": 7 if flops_per_row > _HUGE_FRONTS else 2}
        unscaled = ordered | {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
        # Ranks share out the fronts as they go, so that one may need far more room than the analysis foresaw.
        unscaled |= {"mat_mumps_icntl_14": 80} if ranks > 1 else {}
        definite.append(_direct("MUMPS Cholesky", "cholesky", "mumps", unscaled))
        if meshlike and flops_per_row >= SMALL_FRONTS:
            given = unscaled | {"mat_mumps_icntl_7": 7, "pc_factor_mat_ordering_type": "natural"}
            general.append(replace(_direct("MUMPS LU", "lu", "mumps", given), merged_leaves=True))
        else:
            general.append(_direct("MUMPS LU", "lu", "mumps", unscaled))
        careful = ordered | {"mat_mumps_icntl_14": 300, "mat_mumps_cntl_1": 0.5}
        general.append(_direct("MUMPS LU with scaling", "lu", "mumps", careful))
    elif ranks == 1 and has_package("suitesparse"):
        general.append(_direct("UMFPACK LU", "lu", "umfpack", {}))
    elif has_package("superlu_dist"):
        general.append(_direct("SuperLU_DIST LU", "lu", "superlu_dist", {}))
    if ranks > 1:
        return definite + general
    # The default tolerance for a zero pivot is absolute, and would refuse a matrix in small units.
    native = {"pc_factor_zeropivot": 1e-300, "pc_factor_mat_ordering_type": "amd" if meshlike else "nd"}
    small = bool(flops_per_row < SMALL_FRONTS)
    if small or not (definite or has_package("suitesparse")):
        definite = [_direct("PETSc Cholesky", "cholesky", "petsc", native)]
    elif meshlike or not definite:
        definite = [_direct("CHOLMOD", "cholesky", "cholmod", _CHOLMOD)]
    if small and has_package("suitesparse"):
        # It pivots, and has none of MUMPS's cost for each front.
        general.insert(0, _direct("KLU", "lu", "klu", {}))
    if not general:
        shifted = {"pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 1e-12}
        shifted |= {"ksp_type": "gmres", "ksp_rtol": 1e-13}
        general, small = [_direct("GMRES with PETSc LU", "lu", "petsc", native | shifted)], True
    return definite + [_direct("PETSc LU", "lu", "petsc", native)] * small + general


def _direct(name: str, kind: str, package: str, options: dict) -> Recipe:
    common = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    return Recipe(name, common | options, needs_definite=kind == "cholesky")


def best_multigrid() -> tuple[str, dict]:
    return ("BoomerAMG", _BOOMERAMG) if has_package("hypre") else ("GAMG", {"pc_type": "gamg"})


def iterative_recipes(most_steps: int | None = None) -> list[Recipe]:
    """With `most_steps`, there is a better fallback than the slow but general one that ends the list."""
    name, multigrid = best_multigrid()
    if user_wants_iterative():
        name, multigrid = f"-pc_type {user_option('pc_type')}", {}
    common: dict = {"ksp_rtol": 1e-12, "ksp_atol": 1e-300, "ksp_norm_type": "unpreconditioned"}
    common["ksp_max_it"] = most_steps or 500
    # The flexible form saves the last application of the preconditioner.
    gmres = common | {"ksp_type": "fgmres", "ksp_gmres_restart": 40}
    recipes = [
        Recipe(f"CG with {name}", multigrid | common | {"ksp_type": "cg"}, needs_definite=True, iterative=True),
        Recipe(f"GMRES with {name}", multigrid | gmres, iterative=True),
    ]
    if most_steps is None:
        recipes.append(Recipe("GMRES with additive Schwarz", gmres | _SCHWARZ, iterative=True))
    if not user_chose_solver():
        easy = partial(Recipe, iterative=True, needs_easy=True)
        recipes.append(easy("CG with ILU", common | _INCOMPLETE | {"ksp_type": "cg"}, needs_definite=True))
        recipes.append(easy("BiCGStab with ILU", common | _INCOMPLETE | {"ksp_type": "bcgs"}))
    return recipes
