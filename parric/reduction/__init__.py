"""Balancing and truncation, from two factors."""
