"""Bounds on the price of an option with early exercise (Lelong 2017, chapter 5)."""
