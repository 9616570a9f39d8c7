"""Models that step with Brownian increments, and their noise."""
