"""Tables of cubics that map normals to the quantiles of continuous laws, many times faster than SciPy does.

Each cell joins two exact quantiles with their exact slopes, and is checked at its middle, where such a cubic is
furthest off. A cell that fails holds NaN, and so does one at each end for all that lies beyond.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, compiled, keep_time
from tiltmc_processes.marginals.standard import Standard, normal_density, tails_of
from tiltmc_processes.marginals.tails import Tail

REACH = 8.0  # standard deviations. A shift further out is rare, and 1 - cdf could check nothing there

_ERROR = 0.05  # allowed on the normal scale, times width^4 (1 + z^2). A usual law is off by a fifth of that
_LEAST_ERROR = 1e-7  # too small for any run to see, and lets in the cells of a steep power, as of gamma(0.3) near 0
_MOSTLY = 0.99  # of the cells within 4 deviations. Fewer pass where the density has a kink, which spoils its sums
_LAWS_AT_ONCE = 256  # enough to hide the cost of a call to SciPy
_NODES_AT_ONCE = 128  # few enough to keep time while a slow law is asked


def cubics_through(values: Array, slopes: Array) -> Array:
    """Return `(laws, cells + 2, 4)` coefficients, from the values and the slopes at evenly spaced normals."""
    rises, slopes = np.diff(values), slopes * (2 * REACH / (values.shape[1] - 1))
    left, right = slopes[:, :-1], slopes[:, 1:]
    table = np.full((len(values), values.shape[1] + 1, 4), np.nan)
    table[:, 1:-1] = np.stack([values[:, :-1], left, 3 * rises - 2 * left - right, left + right - 2 * rises], -1)
    return table


def _nodes(cells: int) -> Array:
    return np.linspace(-REACH, REACH, cells + 1)[None]


def _quantiles(law: Standard, cells: int) -> Array:
    parts = []
    for part in np.split(_nodes(cells), range(_NODES_AT_ONCE, cells, _NODES_AT_ONCE), axis=1):
        keep_time()
        parts.append(law.quantile(tails_of(part), 1 if part[0, 0] >= 0 else -1))
    return np.hstack(parts)


def _from_density(law: Standard, cells: int) -> Array:
    """Return the same quantiles by summing the density inward from each end."""
    low, median, high = law.quantile(np.array([0.25, 0.5, 0.75]), -1)
    sizes = _nodes(cells)[:, cells // 2 :]
    lower, upper = (Tail.of(law, side, median, high - low).values(sizes) for side in (-1, 1))
    return np.hstack([lower[:, :0:-1], upper])


def _checked(law: Standard, values: Array) -> Array:
    """Tabulate a law from its quantiles. If its shapes are columns, there is a row for each law of the family."""
    nodes, width = _nodes(cells := values.shape[1] - 1), 2 * REACH / cells
    middles = nodes[:, 1:] - width / 2
    table = cubics_through(values, normal_density(nodes) / law.density(values))
    lower, upper = np.split(table[:, 1:-1] @ 0.5 ** np.arange(4), 2, axis=1)
    errors = (np.hstack([law.tail(lower, -1), law.tail(upper, 1)]) - tails_of(middles)) / normal_density(middles)
    failed = ~(np.abs(errors) <= max(_ERROR * width**4, _LEAST_ERROR) * (1 + middles**2))
    # Where `sf` runs out of digits, a cell further out could pass by luck.
    for far in (failed[:, cells // 8 :: -1], failed[:, -cells // 8 :]):
        far[:] = np.maximum.accumulate(far, axis=1)
    table[:, 1:-1][failed] = np.nan
    return table


def tabulated(laws: Sequence[Standard], cells: int) -> Array:
    """Return the table of some laws. Those of one family are computed together."""
    table, families = np.empty((len(laws), cells + 2, 4)), dict[object, list[int]]()
    for at, law in enumerate(laws):
        if law.is_searched:
            keep_time()
            with np.errstate(all="ignore"):
                table[at] = _checked(law, _from_density(law, cells))[0]
            if np.isfinite(table[at, cells // 4 : -cells // 4]).mean() > _MOSTLY:
                continue
        families.setdefault(law.family, []).append(at)
    for family, members in families.items():
        for first in range(0, len(members), _LAWS_AT_ONCE):
            rows = members[first : first + _LAWS_AT_ONCE]
            shapes = np.array([laws[at].shapes for at in rows], float).T[..., None]
            with np.errstate(all="ignore"):
                table[rows] = _checked(together := Standard(family, tuple(shapes)), _quantiles(together, cells))
    return table


def looked_up(table: Array, rows: NDArray[np.intp], normals: Array) -> Array:
    """Return the value of each of `(d, n)` normals, by the law `rows[i]` of the table for row i; or NaN."""
    cells = table.shape[1] - 2
    places = np.fmin(np.fmax(normals * (cells / (2 * REACH)) + (cells / 2 + 1), 0), cells + 1)
    at = places.astype(np.intp)
    places -= at
    at += rows[:, None] * (cells + 2)
    terms = table.reshape(-1, 4).take(at, axis=0)
    values = terms[..., 3] * places
    for power in (2, 1):
        values += terms[..., power]
        values *= places
    return values + terms[..., 0]


def look_up(table: Array, rows: NDArray[np.intp], normals: Array) -> Array:
    return compiled("cubic-table", looked_up)(table, rows, np.ascontiguousarray(normals, float))
