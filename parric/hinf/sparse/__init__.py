"""The norm and the roots of a large system, by shift-and-invert on all ranks."""
