"""Linear solves: the plan, the groups of ranks, and checked factorizations."""
