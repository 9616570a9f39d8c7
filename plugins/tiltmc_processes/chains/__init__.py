"""Markov chains in discrete and continuous time, and their noise."""
