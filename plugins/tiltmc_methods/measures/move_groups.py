"""Which moves of a chain share a parameter, and which parameters are neighbours."""

from typing import Any

import numpy as np

from tiltmc import Array, Problem, supports
from tiltmc_methods.measures.local import MOST_PARAMETERS
from tiltmc_methods.measures.placing import ONE_BIN, score_bins, time_bins
from tiltmc_methods.numerics.pooling import crossed
from tiltmc_processes import TargetWatcher

_MOST_APART = 2048
_BANDS = 32
_COMMON = 12
_NEAR_EMPTY = 4


def _ranked(values: Any) -> Any:
    """Number the commonest values from 1, and all others 0."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-counts, kind="stable")) + 1
    return np.where(ranks <= _COMMON, ranks, 0)[which]


def listed_groups(problem: Problem) -> dict[str, Any]:
    """Group a matrix's entries by where they are, whether they near the target, and the pattern of their row."""
    model, scores = problem.model, problem.watcher.scores if supports(problem.watcher, TargetWatcher) else None
    entries, starts = model.rows.tocoo(), model.starts
    scores = -np.arange(entries.shape[0], dtype=float) if scores is None else scores
    low = min(max(scores[scores > -np.inf].min(initial=0), 3 * scores[starts].max() - 16), -1e-9)
    sources, ends = np.append(entries.row, starts), np.append(entries.col, starts)
    band = np.clip((1 - np.maximum(scores, low) / low) * _BANDS, 0, _BANDS - 1).astype(int)[sources]
    way = np.where(scores[ends] == -np.inf, 0, 1 + (scores[ends] >= scores[sources]) + (scores[ends] > scores[sources]))
    way[entries.nnz :] = 4
    offset = _ranked(ends - sources)
    pattern = _ranked(np.bincount(sources, 2.0**offset))[sources]
    kinds = [way, crossed(way, band // 8), crossed(way, band), crossed(way, offset, pattern)]
    kinds += [crossed(kinds[-1], band // 8), crossed(kinds[-1], band)]
    kinds += [np.arange(len(way))] if len(way) <= _MOST_APART else []
    _, firsts, groups = np.unique(kinds[-1], return_index=True, return_inverse=True)
    bins = np.array([ONE_BIN, time_bins(model, MOST_PARAMETERS / len(firsts))])
    return {"bins": bins, "groups": groups, "kinds": np.array([kind[firsts] for kind in kinds])}


def network_bins(problem: Problem, states: Array) -> Array:
    """Bin the score, the time, and each count's distance from 0 for the counts that come nearest to it."""
    bands = score_bins(problem, states, whole=True)
    room = MOST_PARAMETERS / problem.model.noise.moves / bands[2]
    time = time_bins(problem.model, room / 2)
    room /= time[2]
    counts, nearness = np.ones(len(states)), (states < _NEAR_EMPTY).mean(axis=1)
    nearest = [at for at in np.argsort(-nearness, kind="stable") if nearness[at] > 0]
    for at in nearest * 2:
        if 2 * counts.prod() <= room:
            counts[at] *= 2
    return np.array([bands, time, *([-0.5, 1, count] for count in counts)])
