"""A problem: named matrices, checked and distributed by rows."""
