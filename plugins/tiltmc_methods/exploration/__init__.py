"""Find where a payoff of Gaussian noise pays, and fit a law to it."""
