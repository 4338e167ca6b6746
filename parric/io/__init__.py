"""Problem, result and checkpoint files."""
