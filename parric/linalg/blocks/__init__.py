"""Matrices and tall blocks that are distributed by rows, and their kernels."""
