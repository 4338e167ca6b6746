"""The roots of 1 + rho sum_i z_i^2 / (d_i - x), and the way back from roots to z."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.errors import NotConvergedError


def secular_roots(d: Array, z: Array, rho: float, which: Array) -> tuple[Array, Array]:
    """The roots numbered `which`, each as its nearest pole and its offset from it.

    In this form the distance to every pole keeps its relative accuracy. There are three poles or more, strictly
    ascending; z has unit length and no zero, and rho is positive.
    """
    dlaed4, integer = _dlaed4()
    d, z, distances = np.ascontiguousarray(d), np.ascontiguousarray(z), np.empty(len(d))
    order, number, status = integer(len(d)), integer(), integer()
    scalars = [ctypes.byref(scalar) for scalar in (ctypes.c_double(rho), ctypes.c_double(), status)]
    arguments = [ctypes.byref(order), ctypes.byref(number), d.ctypes.data, z.ctypes.data, distances.ctypes.data]
    poles, offsets = np.empty(len(which)), np.empty(len(which))
    for slot, j in enumerate(which.tolist()):
        number.value = j + 1
        dlaed4(*arguments, *scalars)
        if status.value:
            raise NotConvergedError(f"the secular equation did not converge at root {j}")
        nearest = j + 1 if j + 1 < len(d) and distances[j + 1] < -distances[j] else j
        poles[slot], offsets[slot] = d[nearest], -distances[nearest]
    return poles, offsets


def interlacing_weights(d: Array, poles: Array, offsets: Array) -> Array:
    """prod_j (x_j - d_i) / prod_(j != i) (d_j - d_i), for the n - 1 values x = poles + offsets between distinct d.

    The factors are paired into ratios between 0 and 1, so nothing overflows.
    """
    weights = np.ones(len(d))
    for j in range(len(d) - 1):
        ratios = poles[j] - d
        ratios += offsets[j]
        ratios[: j + 1] /= d[j + 1] - d[: j + 1]
        ratios[j + 1 :] /= d[j] - d[j + 1 :]
        weights *= ratios
    return abs(weights)


@cache
def _dlaed4() -> tuple[Callable[..., None], Any]:
    """LAPACK's root finder and its integer type. SciPy exports it only as a C function."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__["dlaed4"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = name_of(capsule)
    integer = ctypes.c_int if signature.startswith(b"void (int *") else ctypes.c_int64
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)(address_of(capsule, signature)), integer
