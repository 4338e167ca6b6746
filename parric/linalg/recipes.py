"""The ways to solve a sparse system that this PETSc build has, best first."""

from dataclasses import replace

from parric.linalg.ksp import Recipe
from parric.linalg.runtime import has_complex_scalars, has_package, user_option

# Below this many flops per unknown, MUMPS spends more on its many small fronts than on arithmetic.
SMALL_FRONTS = 6e3
# Above it, nested dissection saves more than its longer analysis costs.
_LARGE_FRONTS = 1e5
_DIRECT_TYPES = ("lu", "cholesky")


def parallel_packages() -> list[str]:
    return [name for name in ("mumps", "superlu_dist") if has_package(name)]


def user_wants_iterative() -> bool:
    return user_option("pc_type") not in (None, *_DIRECT_TYPES)


def user_chose_solver() -> bool:
    return any(user_option(name) is not None for name in ("pc_type", "ksp_type"))


def direct_recipes(ranks: int, flops_per_row: float) -> list[Recipe]:
    """Those without pivoting come first where they are faster; a failed accuracy check moves on to the next."""
    pivoting = []
    if has_package("mumps"):
        # Orderings: 2 is approximate minimum fill, 7 the best nested dissection that the build has.
        options = {"mat_mumps_icntl_7": 7 if flops_per_row > _LARGE_FRONTS else 2}
        unscaled = options | {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
        merged = ranks == 1 and has_package("suitesparse") and SMALL_FRONTS <= flops_per_row <= _LARGE_FRONTS
        if merged:
            unscaled |= {"mat_mumps_icntl_7": 7, "pc_factor_mat_ordering_type": "natural"}
        pivoting += [
            replace(_direct("MUMPS Cholesky", "cholesky", "mumps", unscaled), merged_leaves=merged),
            replace(_direct("MUMPS LU", "lu", "mumps", unscaled), merged_leaves=merged),
            _direct(
                "MUMPS LU with scaling", "lu", "mumps", options | {"mat_mumps_icntl_14": 300, "mat_mumps_cntl_1": 0.5}
            ),
        ]
    elif ranks == 1 and has_package("suitesparse"):
        pivoting.append(_direct("UMFPACK LU", "lu", "umfpack", {}))
    elif has_package("superlu_dist"):
        pivoting.append(_direct("SuperLU_DIST LU", "lu", "superlu_dist", {}))
    if ranks > 1:
        return pivoting
    # The default tolerance for a zero pivot is absolute, and would refuse a matrix in small units.
    options = {
        "pc_factor_mat_ordering_type": "amd" if has_package("suitesparse") else "nd",
        "pc_factor_zeropivot": 1e-300,
    }
    native = [_direct("PETSc Cholesky", "cholesky", "petsc", options), _direct("PETSc LU", "lu", "petsc", options)]
    if not pivoting:
        shifted = options | {"pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 1e-12, "ksp_type": "gmres"}
        return [*native, _direct("GMRES with PETSc LU", "lu", "petsc", shifted | {"ksp_rtol": 1e-13})]
    general = [recipe for recipe in pivoting if not recipe.needs_definite]
    if flops_per_row < SMALL_FRONTS:
        return native + general
    # In complex arithmetic only PETSc's own Cholesky factorization tells whether the matrix is definite.
    return pivoting if has_package("mumps") and not has_complex_scalars() else native[:1] + general


def _direct(name: str, kind: str, package: str, options: dict) -> Recipe:
    common = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    return Recipe(name, common | options, needs_definite=kind == "cholesky")


def iterative_recipes() -> list[Recipe]:
    if has_package("hypre"):
        name = "BoomerAMG"
        multigrid = {
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_agg_nl": 1,
        }
    else:
        name, multigrid = "GAMG", {"pc_type": "gamg"}
    if user_wants_iterative():
        name, multigrid = f"-pc_type {user_option('pc_type')}", {}
    common = multigrid | {"ksp_rtol": 1e-12, "ksp_atol": 1e-300, "ksp_max_it": 500, "ksp_norm_type": "unpreconditioned"}
    return [
        Recipe(f"CG with {name}", common | {"ksp_type": "cg"}, needs_definite=True, iterative=True),
        Recipe(f"BiCGStab with {name}", common | {"ksp_type": "bcgs"}, iterative=True),
        Recipe(f"GMRES with {name}", common | {"ksp_type": "gmres", "ksp_gmres_restart": 60}, iterative=True),
    ]
