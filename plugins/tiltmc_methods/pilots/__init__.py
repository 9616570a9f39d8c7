"""Pilots that reach a rare payoff by climbing its score, under any family."""
