"""Find whether a sum is one of defaults: terms that each jump once, where their own normal passes a threshold.

Only the terms' values are used, so neither the payoff's spelling nor the inputs' laws matter. A normal that moves
many thresholds is a factor. Its effect is tabulated with the other factors at 0, and the effects are taken to add.
"""

from typing import Any

import numpy as np

from tiltmc import Array, Run
from tiltmc_methods.exploration.summands import FEWEST_TERMS, moved_alone, terms_at
from tiltmc_methods.numerics.portfolio import FACTOR_REACH
from tiltmc_methods.numerics.tilted_normals import Rows

_FAR = 32.0  # about as far as an input's law can be computed
_HALVINGS = 26  # place a threshold to 1e-6, so that hardly any sample falls on its wrong side
_SLACK = 1e-5  # some of those errors, by which each threshold is moved toward a default
_GLANCE = 16  # wide samples, among which a term that jumps is sure to repeat a value
_MOST_FACTORS, _MOST_NORMALS = 64, 2**14  # the search takes the square of each
_NODES, _FEWER_NODES, _MOST_FINE = 81, 21, 4  # for a factor whose effect is curved; each costs every sample a product
_NUDGE = 1e-3  # the least effect on a threshold that makes a factor


def _jumping(run: Run, dim: int) -> bool:
    terms = np.sort(terms_at(run, 3 * np.random.default_rng(0).standard_normal((_GLANCE, dim))), axis=0)
    repeats = (terms[2:] == terms[:-2]).any(axis=0)
    return terms.shape[1] >= FEWEST_TERMS and repeats.mean() > 0.9 and (terms[0] != terms[-1]).any()


def _owners(run: Run, base: Array, dim: int) -> tuple[Rows, Rows]:
    """Return the normals that each move one term alone, and those terms."""

    def changes(terms: Array) -> Array:
        changed = terms != base
        return np.column_stack([changed.sum(axis=1), changed.argmax(axis=1)])

    up, down = (moved_alone(run, np.zeros(dim), np.arange(dim), far, changes) for far in (_FAR, -_FAR))
    alone = np.flatnonzero(up[:, 0] + down[:, 0] == 1)
    terms, first = np.unique((up + down)[alone, 1], return_index=True)
    return alone[first], terms.astype(np.intp)


def _bisected(run: Run, normals: Array, owners: Rows, terms: Rows, lows: Array) -> Array:
    """Return each threshold, for each row of the other normals. Under it, a term has its value in `lows`."""
    places = np.zeros((len(normals), len(owners)))
    for step in _FAR / 2 ** np.arange(1, _HALVINGS):
        normals[:, owners] = places
        places += np.where(terms_at(run, normals)[:, terms] == lows, step, -step)
    return places


def _effects(run: Run, dim: int, factors: Rows, nodes: Array, *names: Any) -> Array:
    """Return the thresholds, `(factors, nodes, names)`, with each factor in turn at each node."""
    normals = np.zeros((len(factors), len(nodes), dim))
    normals[np.arange(len(factors)), :, factors] = nodes
    return _bisected(run, normals.reshape(-1, dim), *names).reshape(len(factors), len(nodes), -1)


def defaults_of(run: Run) -> dict[str, Any] | None:
    """Return the keys of `tilted-defaults`, with the largest names first."""
    dim = run.problem.model.noise.dim
    if dim > _MOST_NORMALS or not terms_at(run, np.zeros((1, dim))).size or not _jumping(run, dim):
        return None
    owners, terms = _owners(run, terms_at(run, np.zeros((1, dim)))[0], dim)
    if len(owners) < FEWEST_TERMS:
        return None
    own = np.isin(np.arange(dim), owners)
    lows, highs = terms_at(run, np.outer([-_FAR, _FAR], own))
    sizes, names = (highs - lows)[terms], (owners, terms, lows[terms])
    thresholds = _bisected(run, np.zeros((1, dim)), *names)[0]
    under, over = np.zeros((2, dim))
    under[owners], over[owners] = thresholds - _NUDGE, thresholds + _NUDGE
    if not (np.array_equal(terms_at(run, np.array([under, over])), [lows, highs]) and np.isfinite(sizes).all()):
        return None
    # Just short of its threshold, a name shows any effect. One that is over it may also show a random size.
    others, resting = (
        np.flatnonzero(~own),
        np.where(np.abs(lows[terms]) <= np.abs(highs[terms]), under[owners], over[owners]),
    )
    under[owners] = resting
    base = terms_at(run, under[None])[0]
    moves = [
        moved_alone(run, under, others, far, lambda found: (found != base).any(axis=1))
        for far in (-4, 4)
        if len(others)
    ]
    factors = others[np.any(moves, axis=0)] if len(others) else others
    if len(factors) > _MOST_FACTORS or not sizes[sizes < 0].sum() < -lows.sum() < sizes[sizes > 0].sum():
        return None
    order = np.lexsort([np.random.default_rng(0).random(len(sizes)), -np.abs(sizes).round(9)])  # with sectors mixed
    keys = {
        "thresholds": (thresholds - np.sign(sizes) * _SLACK)[order],
        "sizes": sizes[order],
        "level": -float(lows.sum()),
    }
    keys |= {"owners": owners[order].tolist(), "factors": factors.tolist()}
    if len(factors):
        nodes = np.array([-FACTOR_REACH, FACTOR_REACH, 1.7])
        effects = _effects(run, dim, factors, nodes, *names) - thresholds
        if np.abs(effects - effects[:, 1:2] * nodes[:, None] / FACTOR_REACH).max() < _SLACK:
            effects = effects[:, :2]
        else:
            nodes = np.linspace(-FACTOR_REACH, FACTOR_REACH, _NODES if len(factors) <= _MOST_FINE else _FEWER_NODES)
            effects = _effects(run, dim, factors, nodes, *names) - thresholds
            # A chord errs by an eighth of the second difference. It is moved so as to err only toward a default.
            effects[:, 1:-1] -= np.maximum(np.sign(sizes) * np.diff(effects, 2, axis=1), 0) * np.sign(sizes) / 6
        keys["effects"] = effects.reshape(-1, len(sizes)).T[order]
    return keys
