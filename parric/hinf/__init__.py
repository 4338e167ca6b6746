"""H-infinity norms and characteristic roots of time-delay systems, after Michiels and Gumussoy (2009)."""
