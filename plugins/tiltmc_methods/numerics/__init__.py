"""Numerical tools that know nothing of runs."""
