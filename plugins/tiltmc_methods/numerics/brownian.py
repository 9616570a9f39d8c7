"""The directions in which a Brownian path varies most."""

import numpy as np

from tiltmc import Array, GaussianNoise

MOST_AXES = 48  # later Sobol coordinates are hardly better than random ones


def brownian_axes(noise: GaussianNoise, lead: Array) -> Array:
    """Return the slowest modes of the path, for the mix of Brownian motions that `lead` follows."""
    assert noise.steps is not None
    steps = len(noise.steps)
    mix = np.linalg.svd(lead.reshape(steps, -1), full_matrices=False)[2]
    middles = (np.cumsum(noise.steps) - noise.steps / 2) / noise.steps.sum()
    modes = np.cos(np.pi * np.outer(middles, np.arange(min(steps, MOST_AXES)) + 0.5)) * np.sqrt(noise.steps)[:, None]
    # The main mix varies most, and slow modes vary more than fast ones.
    order = np.argsort(np.outer(np.arange(modes.shape[1]) + 0.5, [1] + [4] * (len(mix) - 1)), axis=None, kind="stable")
    mode, motion = np.divmod(order[:MOST_AXES], len(mix))
    return (modes[:, None, mode] * mix[motion].T).reshape(noise.dim, -1)
