"""Names for the kinds of arrays that the modules pass around."""

from typing import Any, TypeAlias

import numpy as np

# A dense array that is whole, and the same on every rank.
Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
# This rank's rows of a tall n by k matrix. A rank may own none.
Block: TypeAlias = Array
# This rank's rows of an n by n matrix, with all n columns: SciPy CSR, or a dense array.
RowSlice: TypeAlias = Any
# An mpi4py communicator.
Comm: TypeAlias = Any
