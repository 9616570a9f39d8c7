"""Platen's explicit scheme of weak order 2 (Kloeden and Platen 1992, section 15.1), which needs no derivatives."""

from collections.abc import Callable

import numpy as np

from tiltmc import Array


def second_order(
    state: Array,
    drifts: tuple[Array, Callable[[Array], Array]],
    columns: tuple[Array, Callable[[Array], Array]],
    length: float,
    normals: Array,
) -> Array:
    """Return the states one step on, where each coordinate has one Brownian motion.

    The drift and the diffusion each come as their values at `state`, and as a function of other states.
    """
    (drift, drift_at), (column, column_at), root = drifts, columns, length**0.5
    centre, reach = state + drift * length, column * root
    euler, up, down = centre + reach * normals, column_at(centre + reach), column_at(centre - reach)
    bend, slope = up + down - 2 * column, up - down
    gain = (drift_at(euler) - drift) * (length / 2) + (bend * normals + slope * (normals * normals - 1)) * (root / 4)
    # Where the diffusion changes by its own size within a step, the expansion is void and can be far worse than none.
    return np.where((np.abs(bend) + np.abs(slope) <= np.abs(column)) & np.isfinite(gain), euler + gain, euler)
