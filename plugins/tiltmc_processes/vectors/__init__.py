"""Models that are one random vector, with no time."""
