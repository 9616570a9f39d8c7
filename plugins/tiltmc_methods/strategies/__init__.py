"""Strategies, each of which proposes candidates for one kind of problem."""
