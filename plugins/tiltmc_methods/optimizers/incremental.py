"""What the stochastic approximations share."""

from collections.abc import Iterator

import numpy as np

from tiltmc import Array, Batch, Oracle, Step, TunableFamily, Tuning


def tune_by_steps(steps: Iterator[Step], oracle: Oracle) -> Tuning:
    """Run an incremental optimizer on `oracle.size` samples, and return its next choice."""
    seen = 0
    for step in steps:
        if seen >= oracle.size:
            break
        seen += step.size
    return step.tuning


def log_squares(family: TunableFamily, theta: Array, batch: Batch) -> tuple[Array, Array]:
    """Return the logs of terms whose mean is the second moment at theta, and the log ratios there.

    Times the gradient of the log ratio, the terms give the gradient of the second moment, wherever the
    batch was drawn.
    """
    log_ratios = family.log_ratio(theta, batch.statistics)
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.abs(batch.values)) + batch.log_weights + log_ratios, log_ratios


def information(family: TunableFamily, theta: Array, batch: Batch) -> Array:
    """Return the diagonal of the Fisher information, which sets each parameter's scale."""
    curvature = family.curvature(theta, batch.statistics, np.full(len(batch), 1 / len(batch)))
    # A parameter that few samples touch must not take huge steps.
    return (np.diag(curvature) if curvature.ndim == 2 else curvature) + 1 / max(len(batch), 128)
