"""Choosing the shifts of CFQADI."""
