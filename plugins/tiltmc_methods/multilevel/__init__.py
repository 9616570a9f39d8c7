"""Multilevel Monte Carlo, with a tilt on each level (Lelong 2017, chapter 4)."""
