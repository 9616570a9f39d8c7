"""Optimizers, which choose a measure's parameters."""
