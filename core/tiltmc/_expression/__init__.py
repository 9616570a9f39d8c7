"""Expressions: written for one sample in Python's syntax, and run on whole blocks without `eval`."""
