"""The directions in which a Brownian path varies most."""

import numpy as np

from tiltmc import Array, GaussianNoise

MOST_AXES = 48  # later Sobol coordinates are hardly better than random ones


def _mixes(noise: GaussianNoise, lead: Array) -> Array:
    """Return rows that mix the Brownian motions. The first is the mix that `lead` follows most."""
    return np.linalg.svd(lead.reshape(len(np.asarray(noise.steps)), -1), full_matrices=False)[2]


def bridge_axes(noise: GaussianNoise, lead: Array) -> Array:
    """Return the path's end, and then its midpoints given their neighbours, for each mix of Brownian motions.

    A condition on one date then depends on a few axes only, which suits a payoff that jumps.
    """
    assert noise.steps is not None
    roots, mix = np.sqrt(noise.steps), _mixes(noise, lead)
    columns, spans = [roots], [(0, len(roots))]
    for first, last in spans:
        if last - first > 1 and len(columns) * len(mix) < MOST_AXES:
            middle, column = (first + last) // 2, np.zeros(len(roots))
            for side, sign in ((slice(first, middle), 1), (slice(middle, last), -1)):
                column[side] = sign * roots[side] / noise.steps[side].sum()
            columns.append(column)
            spans += [(first, middle), (middle, last)]
    return np.kron(np.column_stack(columns), mix.T)[:, :MOST_AXES]


def brownian_axes(noise: GaussianNoise, lead: Array) -> Array:
    """Return the slowest modes of the path, for the mix of Brownian motions that `lead` follows."""
    assert noise.steps is not None
    steps, mix = len(noise.steps), _mixes(noise, lead)
    middles = (np.cumsum(noise.steps) - noise.steps / 2) / noise.steps.sum()
    modes = np.cos(np.pi * np.outer(middles, np.arange(min(steps, MOST_AXES)) + 0.5)) * np.sqrt(noise.steps)[:, None]
    # The main mix varies most, and slow modes vary more than fast ones.
    order = np.argsort(np.outer(np.arange(modes.shape[1]) + 0.5, [1] + [4] * (len(mix) - 1)), axis=None, kind="stable")
    mode, motion = np.divmod(order[:MOST_AXES], len(mix))
    return (modes[:, None, mode] * mix[motion].T).reshape(noise.dim, -1)
