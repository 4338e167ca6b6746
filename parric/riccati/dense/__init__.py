"""Dense solvers for A'XE + E'XA + Q - E'XGXE = 0. Only `distributed` knows of MPI."""
