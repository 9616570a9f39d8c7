"""The default estimator: ask each strategy, and sample by the best candidate."""
