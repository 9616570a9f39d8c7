"""Importance weights, which stay in logs until they are normalised."""

import numpy as np

from tiltmc import Array, Batch


def log_sum(log_weights: Array) -> float:
    top = log_weights.max(initial=-np.inf)
    return float(top + np.log(np.exp(log_weights - top).sum())) if np.isfinite(top) else float(top)


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Return how many equal weights these normalised ones are worth."""
    return float(1 / (weights @ weights))


def tempered(log_weights: Array, least: float) -> Array:
    """Return normalised weights, flattened just enough to be worth `least` equal ones."""
    for power in 0.8 ** np.arange(30):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights


def log_terms(paying: Batch) -> Array:
    """Return log(|value| * weight) for samples that all pay."""
    return np.log(np.abs(paying.values)) + paying.log_weights
