"""Models driven by Poisson counts, and their noise."""
