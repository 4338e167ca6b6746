"""Whether a closed loop is stable, and how to make it so."""
