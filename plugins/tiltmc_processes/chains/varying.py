"""The chance of success for a network whose rates vary in time, or that has timed events.

It is solved backward, a span of time after another, with each rate held at its value in the middle of the span.
"""

import math

import numpy as np

from tiltmc import Array
from tiltmc_processes.chains.chances import COST_OF_A_PRODUCT, MOST_ENTRIES, Chances, Equations, TooCostlyError
from tiltmc_processes.chains.scheme import Scheme

_EVEN_SPANS = 64  # the chance then changes little within one, far from a deadline
_OCTAVES, _IN_AN_OCTAVE = 14, 6  # spans shorten toward each deadline, where the chance falls fast
_MOST_DEADLINES = 8  # more events than that share the spans out among them
_LONGEST_MEAN = 30.0  # of the clock's events in one series, whose first weight must not underflow a tiny chance
_SETTLED = 1e-3  # the last term's share of its series


def _edges(scheme: Scheme) -> Array:
    deadlines = np.union1d(scheme.times, scheme.ends[-1])
    count = _OCTAVES * _IN_AN_OCTAVE * _MOST_DEADLINES // max(len(deadlines), _MOST_DEADLINES)
    shares = np.geomspace(2.0 ** -min(_OCTAVES, count), 1, count, endpoint=False)
    before = deadlines[:, None] - np.outer(np.diff(deadlines, prepend=0.0), shares)
    return np.unique(np.concatenate([np.linspace(0, deadlines[-1], _EVEN_SPANS + 1), before.ravel(), scheme.ends]))


def in_spans(scheme: Scheme, equations: Equations) -> Chances:
    states = np.hstack([graph.states for graph in equations.graphs])
    usual = np.vstack([graph.rates for graph in equations.graphs]).T
    edges, (moves, size) = _edges(scheme), usual.shape
    onward = np.vstack([equations.successors[:, :moves].T, np.arange(size + 1)]).astype(np.intp)
    stride = -(-len(edges) * size // MOST_ENTRIES)
    left, values = equations.work / (onward.size + COST_OF_A_PRODUCT), equations.paying.T.copy()
    if len(edges) > left:
        raise TooCostlyError
    rows, ends, chances = list[Array](), list[float](), np.zeros(onward.shape)
    for span in range(len(edges) - 2, -1, -1):
        start, end, rates = edges[span], edges[span + 1], usual
        window = scheme.window(start)
        if arriving := end == scheme.ends[window] and scheme.due[1][window] >= 0:
            values = values[:, equations.successors[:, moves + scheme.due[1][window]]]
        if scheme.varying:  # with a part of the bound, no move that can be made is left out
            bounds = scheme.evaluated(scheme.bounds[1], states, start, end)
            middle = scheme.evaluated(scheme.rates, states, (start + end) / 2)
            rates = np.where(usual > 0, np.fmax(0.9 * middle + 0.1 * bounds, 0), 0)
        clock, later = rates.sum(axis=0).max() or 1e-300, values[0]
        if not clock * (end - start) < left:
            raise TooCostlyError
        chances[:-1, :-1] = rates / clock
        chances[-1] = np.maximum(1 - chances[:-1].sum(axis=0), 0)
        for _ in range(pieces := math.ceil(clock * (end - start) / _LONGEST_MEAN)):
            mean, count = clock * (end - start) / pieces, 0
            term = values = values * math.exp(-mean)
            while count <= mean or (term[0] > _SETTLED * values[0] + 1e-290).any():
                count += 1
                term = np.einsum("ms,kms->ks", chances, term.take(onward, axis=1)) * (mean / count)
                values = values + term
            if (left := left - count) < 0:
                raise TooCostlyError
        if arriving or (len(edges) - 2 - span) % stride == 0:
            rows.append(closing := later)
            ends.append(end)
        rows[-1] = (closing + values[0]) / 2
    return Chances(np.array(rows[::-1]), values.T, np.array(ends[::-1]))
