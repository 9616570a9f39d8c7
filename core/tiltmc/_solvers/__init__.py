"""Payoffs that run a solver on one sample at a time, and the log of those runs."""
