"""The one test of stability."""
