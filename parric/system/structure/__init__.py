"""Structures: M q'' + damping q' + K q = f, found in a first-order system."""
