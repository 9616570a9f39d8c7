"""Maps that carry a standard normal to a law with a given density, as broken lines through its quantiles.

Where a density jumps, its map has a corner. A map's *pivot* is the normal that it carries to that jump: its knots lie
in step with the pivot, and two maps are laid pivot on pivot before they are averaged, so the corner stays sharp.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array

GAP, KNOTS = 0.25, 48  # they reach past 5.5; the quantiles beyond hold 2e-8 of a law, and are moved rigidly
NOTHING = -1e6  # the log of 0: far under that of any float, yet safe to interpolate
NARROW = 0.03  # a cell of this width or less may hold a jump

_FIRST = -GAP * (KNOTS // 2)
_PHASES = 64  # places for a pivot within a gap; a corner that is misplaced by so little costs nothing
_ROUGH = 1.0  # a larger change of the log weight within a cell may be a jump, or a rise from 0


@cache
def _chances() -> Array:
    from scipy.special import ndtr

    return ndtr(_FIRST + GAP * np.add.outer(np.arange(_PHASES) / _PHASES, np.arange(1, KNOTS - 1)))


def quantile_maps(points: Array, log_weights: Array, defence: float) -> tuple[Array, Array]:
    """For densities that are the normal one times a weight, return their maps and their log masses.

    Each row of `log_weights` holds one weight at that row's rising `points`; between them, the log density is linear.
    The normal law itself is mixed in with the share `defence`, so that nothing goes undrawn where a weight is 0.
    A map is a row of its values at the knots, and then its pivot in gaps.
    """
    from scipy.special import ndtri

    logs, widths = log_weights - points * points / 2, np.diff(points)
    tops = logs.max(axis=1, keepdims=True)
    heights = np.exp(np.maximum(logs - tops, -100))
    slopes, rises = np.diff(logs), np.diff(heights)
    flat = (np.abs(np.diff(log_weights)) > _ROUGH) | (np.abs(slopes) < 1e-5)
    slopes[flat] = 1e-5
    # To draw too much of a rough cell wastes a few samples, but to draw too little gives a few great weights.
    masses = widths * np.where(flat, np.maximum(heights[:, 1:], heights[:, :-1]), rises / slopes)
    masses *= 1 + np.minimum(widths * widths, 1) / 12  # the normal's log density bulges over its chord
    totals, rows = masses.sum(axis=1, keepdims=True), np.arange(len(logs))[:, None]
    plain = widths * np.exp(-((points[:, 1:] - widths / 2) ** 2) / 2)
    masses *= (1 - defence) / totals
    masses += plain * (defence / plain.sum(axis=1, keepdims=True))
    sums, jumps = (
        np.cumsum(masses),
        rows * widths.shape[1] + (np.abs(rises) * (widths <= NARROW)).argmax(axis=1)[:, None],
    )
    # The corner goes a little to the jump's thin side, so that rounding leaves none of the thick side beyond it.
    below = np.clip(
        sums.take(jumps) - rows - masses.take(jumps) * (0.5 + 0.15 * np.sign(rises.take(jumps))), 1e-8, 1 - 1e-8
    )
    pivots = np.rint(ndtri(below) * (_PHASES / GAP)).astype(np.intp)
    wanted = _chances()[pivots[:, 0] % _PHASES] + rows
    cells = np.searchsorted(sums, wanted)
    slopes, shares = slopes.take(cells), 1 - (sums.take(cells) - wanted) / masses.take(cells)
    inner = points.take(cells + rows) + widths.take(cells) * np.log1p(shares * np.expm1(slopes)) / slopes
    maps = np.hstack([inner[:, :1] - GAP, inner, inner[:, -1:] + GAP, pivots / _PHASES])
    empty = tops[:, 0] < NOTHING / 100
    maps[empty] = np.append(_FIRST + GAP * np.arange(KNOTS), 0)
    return maps, np.where(empty, NOTHING, (tops + np.log(totals))[:, 0] - np.log(2 * np.pi) / 2)


def transported(maps: Array, places: Array, cases: NDArray[np.intp], normals: Array, weights: Array) -> None:
    """Move `normals` in place by `maps`, `(cases, nodes, knots + 1)`, interpolated at `places` among the nodes.

    Those of a case that has no maps stay. The likelihood ratio is kept as `weights[0] * exp(weights[1])`.
    """
    rows = np.flatnonzero(cases < len(maps))
    places, before = np.fmin(np.fmax(places[rows], 0), maps.shape[1] - 1), normals[rows]
    nodes = np.minimum(places.astype(np.intp), maps.shape[1] - 2)
    starts = (cases[rows] * maps.shape[1] + nodes + np.array([[0], [1]])) * (KNOTS + 1)
    shares, pivots = np.array([nodes + 1 - places, places - nodes]), maps.take(starts + KNOTS)
    along = (before - _FIRST) / GAP - (shares * pivots).sum(axis=0) + np.floor(pivots)
    knots = np.clip(along.astype(np.intp), 0, KNOTS - 2)
    lows = maps.take(starts + knots)
    rises = maps.take(starts + knots + 1) - lows
    normals[rows] = after = (shares * (lows + (along - knots) * rises)).sum(axis=0)
    weights[0, rows] *= (shares * rises).sum(axis=0) / GAP
    weights[1, rows] += (before * before - after * after) / 2
