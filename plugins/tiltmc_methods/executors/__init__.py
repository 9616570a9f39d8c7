"""Executors, which map a function over blocks."""
